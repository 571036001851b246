"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Bar:
    def __init__(self, bar: tqdm, logged: bool) -> None:
        self._bar = bar
        self._logged = logged
        self._last_line = time.monotonic()

    def note(self, text: str, patience: float = 5.0) -> None:
        """Show what is under way. A log gets it only if it has been silent for so many seconds."""
        self._bar.set_postfix_str(text)
        if self._logged and time.monotonic() - self._last_line >= patience:
            print(text, file=sys.stderr, flush=True)
            self._last_line = time.monotonic()

    def advance(self, text: str) -> None:
        self._bar.update()
        self.note(text, patience=0)


@contextmanager
def progress_bar(shown: bool, name: str, total: int | None = None) -> Iterator[Bar]:
    live = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    layout = None if total else "{desc}: {elapsed}{postfix}"
    with tqdm(desc=name, total=total, disable=not live, leave=False, bar_format=layout) as bar:
        yield Bar(bar, shown and not live)
