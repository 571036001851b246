"""What the studies share: running their cases, and putting their tables into the manual."""

import functools
import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import fpsolver as fp

ROOT = Path(__file__).parent.parent
GOOD = ROOT / "validation" / "data" / "theta-good.csv"
Data = dict[str, Any]


@functools.cache
def _fingerprint(*files: Path) -> str:
    package = sorted(path for path in Path(fp.__file__).parent.rglob("*") if path.suffix in (".py", ".toml"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in [*package, *files])).hexdigest()


def dumps(data: Any) -> str:
    return json.dumps(data, default=lambda array: array.tolist())


def _quietly(function: Callable[..., Any], case: Sequence[Any]) -> str:
    """Studies count the unresolved results themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.UnresolvedWarning)
        return dumps(function(*case))


@dataclass(frozen=True)
class Runner:
    """`finished` holds the result of each case, for as long as the package and the study stay the same."""

    quick: bool
    finished: Path
    workers: int | None = None
    scheduler: str | None = None

    def map(self, function: Callable[..., Any], cases: Iterable[Sequence[Any]]) -> list[Any]:
        """function(*case) for each case, as JSON holds it."""
        cases = list(cases)
        source = Path(function.__code__.co_filename)
        keys = (_fingerprint(source) + function.__name__ + dumps(case) for case in cases)
        files = [self.finished / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json" for key in keys]
        waiting, failures = [i for i, file in enumerate(files) if not file.exists()], []
        self.finished.mkdir(parents=True, exist_ok=True)
        job = functools.partial(_quietly, function)
        done = fp.parallel_map(
            job, [cases[i] for i in waiting], workers=self.workers, scheduler=self.scheduler
        )
        for index, text in tqdm(done, f"{source.stem}: {function.__name__}", len(waiting), disable=None):
            file = files[waiting[index]]
            if isinstance(text, Exception):
                failures.append(text)
                continue
            file.with_suffix(".partial").write_text(text)
            file.with_suffix(".partial").replace(file)
        if failures:
            raise ExceptionGroup(f"cases of {function.__name__} failed; the others are kept", failures)
        return [json.loads(file.read_text()) for file in files]


def slope(x: Any, y: Any) -> float:
    """Of the straight line through log |y| against log x."""
    return float(np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in [header, ["---"] * len(header), *rows])


def publish(name: str, data: Data, tables: dict[str, str], out: Path) -> None:
    """Save the data, and put each table between its two marks in the manual."""
    (out / "validation" / "results").mkdir(parents=True, exist_ok=True)
    (out / "docs").mkdir(exist_ok=True)
    rounded = json.loads(dumps(data), parse_float=lambda text: float(f"{float(text):.7g}"))
    (out / "validation" / "results" / f"{name}.json").write_text(dumps(rounded) + "\n")
    for key, text in tables.items():
        print(f"\n{key}\n{text}", flush=True)
        mark = f"<!-- table: {key} -->"
        (page,) = (path.name for path in (ROOT / "docs").glob("*.md") if mark in path.read_text("utf-8"))
        old = next(path for path in (out / "docs" / page, ROOT / "docs" / page) if path.exists()).read_text(
            "utf-8"
        )
        between = re.search(f"{mark}(.*?)<!-- end -->", old, re.DOTALL)
        assert between is not None
        (out / "docs" / page).write_text(
            f"{old[: between.start(1)]}\n{text}\n{old[between.end(1) :]}", "utf-8"
        )
