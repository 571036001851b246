"""The `fpsolver` command."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fpsolver.cli import commands
from fpsolver.cli.arguments import parser
from fpsolver.errors import InputError, Interrupted, UnresolvedWarning, printable

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
# Garbage is collected after so many new objects. The imports make a third as many, and no garbage.
_YOUNG_OBJECTS = 1_000_000


def _say(kind: str, message: object) -> None:
    print(f"fpsolver: {kind}: {printable(str(message))}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            given = parser().parse_args(arguments)
            if not given.json:
                warnings.simplefilter("ignore", UnresolvedWarning)  # the summary says it
            status = getattr(commands, given.command)(given)
        sys.stdout.flush()
        return int(status)
    except InputError as error:
        _say("error", error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _say(
            "error", f"{place}cannot write ({error.strerror}); what was saved stands, so make room and resume"
        )
    except MemoryError:
        _say("error", "the machine ran out of memory; lower --max-memory")
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted):
            commands.printed(given, interrupt.result, None)
        _say("interrupted", "what was saved stands; `solve --resume` or the same `sweep` goes on from there")
        return INTERRUPTED
    return BAD_INPUT


def run() -> int:
    """Run `main` as a whole process, with the shortest possible start and exit."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_YOUNG_OBJECTS)
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # the first to be registered is the last to run
    statuses.append(main())
    return statuses[0]


def _leave(statuses: list[int]) -> None:
    """End the process without taking the libraries apart. After an exception, Python ends as usual."""
    for status in statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
