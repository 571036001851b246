"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Bar:
    """It shows progress on a tqdm `bar` if it is given one, and in lines if it is `logged`."""

    def __init__(self, bar: Any, logged: bool) -> None:
        self._bar = bar
        self._logged = logged
        self._last_line = time.monotonic()

    def note(self, text: str, patience: float = 5.0) -> None:
        """Show what is under way. A log gets it only if it has been silent for so many seconds."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)
        if self._logged and time.monotonic() - self._last_line >= patience:
            print(text, file=sys.stderr, flush=True)
            self._last_line = time.monotonic()

    def advance(self, text: str) -> None:
        if self._bar is not None:
            self._bar.update()
        self.note(text, patience=0)


@contextmanager
def progress_bar(shown: bool, name: str, total: int | None = None) -> Iterator[Bar]:
    if not (shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield Bar(None, shown)
        return
    from tqdm import tqdm  # slow to import

    layout = None if total else "{desc}: {elapsed}{postfix}"
    with tqdm(desc=name, total=total, leave=False, bar_format=layout) as bar:
        yield Bar(bar, False)
