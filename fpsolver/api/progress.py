"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Bar:
    def __init__(self, bar: tqdm, logged: bool) -> None:
        self._bar, self._logged = bar, logged

    def note(self, text: str) -> None:
        """What is under way. It is too fleeting for a log."""
        self._bar.set_postfix_str(text)

    def advance(self, text: str) -> None:
        self._bar.update()
        self.note(text)
        if self._logged:
            print(text, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(shown: bool, name: str, total: int | None = None) -> Iterator[Bar]:
    live = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    layout = None if total else "{desc}: {elapsed}{postfix}"
    with tqdm(desc=name, total=total, disable=not live, leave=False, bar_format=layout) as bar:
        yield Bar(bar, shown and not live)
