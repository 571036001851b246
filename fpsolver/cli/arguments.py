"""The commands and their flags."""

import argparse
import warnings
from typing import Any, NoReturn

import fpsolver
from fpsolver import settings
from fpsolver.errors import InputError, shown


def _number(text: str) -> float:
    return float(text.replace("−", "-"))


def _count(text: str) -> int:
    """Read a whole number, which may also be written like 1e6."""
    if not text.isdecimal() and not _number(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(_number(text))


_number.__name__, _count.__name__ = "number", "whole number"  # argparse puts these in its messages

# How the value of each setting is read, and what it is called. The others are switches.
_VALUES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("rtol", "atol", "max_work", "damping"), (_number, "X")),
    **dict.fromkeys(("scheme", "method", "update", "integrator"), (str, "NAME")),
    **dict.fromkeys(
        ("iterations", "starts", "paths", "seed", "steps", "particles", "adjoint_paths"), (_count, "N")
    ),
    "grid": (str, "96x48"),
    "times": (str, "0:2:41"),
    "max_memory": (_number, "GB"),
    "max_seconds": (_number, "S"),
}


class _Times(argparse.Action):
    """A list that was typed with spaces, or over several flags. Each flag has its own decimal mark."""

    def __call__(self, _: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(
            namespace, self.dest, getattr(namespace, self.dest, ()) + settings.read_times(" ".join(values))
        )


class _Single(argparse.Action):
    """The last value counts, so that a script can override its own defaults, but never in silence."""

    def __call__(self, _: Any, namespace: Any, value: Any, option: Any = None) -> None:
        earlier = vars(namespace).setdefault("given_once", {})
        if earlier.setdefault(self.dest, repr(value)) != repr(value):
            warnings.warn(f"{option} is given more than once, and only {shown(value)} counts", stacklevel=1)
        setattr(namespace, self.dest, value)


class _CommandLine(argparse.ArgumentParser):
    def add_argument(self, *names: Any, **how: Any) -> argparse.Action:
        how.setdefault("action", _Single)
        return super().add_argument(*names, **how)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized"):
            raise InputError(f"{message}; `fpsolver COMMAND --help` lists the flags that each command takes")
        raise InputError(f"{message}; see `{self.prog} --help`")


def _computation(commands: Any, name: str, purpose: str, names: tuple[str, ...], out: str) -> Any:
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(setting_names=names)
    add = command.add_argument
    add("problem", metavar="PROBLEM", help="a TOML file, or the name of a shipped problem")
    add(
        "--control",
        metavar="FILE",
        help="a control as a CSV file, or a policy.npz (default: the problem's guess)",
    )
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter; repeatable")
    add("--out", metavar="DIR", help=out)
    add("--overwrite", action="store_true", help="replace what is saved there")
    add("--json", action="store_true", help="print the report as JSON, and nothing else")
    add("--quiet", action="store_true", help="show no progress")
    group = command.add_argument_group("settings")
    for setting in names:
        (kind, value) = _VALUES.get(setting, (None, ""))
        text = settings.MEANINGS[setting]
        default = getattr(settings.Settings, setting)
        if kind and default not in (None, ()):
            text += f" (default: {default:g})" if isinstance(default, float) else f" (default: {default})"
        how: dict[str, Any] = (
            {"type": kind, "metavar": value, "action": _Single} if kind else {"action": "store_true"}
        )
        how |= {"nargs": "+", "action": _Times} if setting == "times" else {}
        group.add_argument(f"--{setting.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **how)
    return command


def parser() -> argparse.ArgumentParser:
    top = _CommandLine(
        prog="fpsolver",
        description="Steer a noisy population, with an error on every number. Try: fpsolver solve theta",
        epilog="Exit status: 0 done, 2 bad input, 3 not resolved or the methods disagree, 130 interrupted.",
    )
    top.add_argument("--version", action="version", version=f"fpsolver {fpsolver.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = _computation(
        commands, "solve", "find the best control", settings.SOLVE, "the run folder (default: NAME-run)"
    )
    solve.add_argument("--resume", action="store_true", help="go on from the last iterate in the run folder")
    saving = "also save a run folder"
    evaluate = _computation(
        commands, "evaluate", "the cost and observed quantities of one control", settings.EVALUATE, saving
    )
    evaluate.add_argument(
        "--at", metavar="FILE", help="also the density and the cost-to-go at the points of a CSV file"
    )
    _computation(
        commands, "crosscheck", "the grid's answer beside the sampled one", settings.CROSSCHECK, saving
    )
    sweep = _computation(
        commands, "sweep", "many solves, one table", settings.SOLVE, "the folder (default: NAME-sweep)"
    )
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=A,B,C",
        help="a parameter's values; repeatable",
    )
    for command in (solve, sweep):
        command.add_argument(
            "--workers", type=_count, metavar="N", help="local processes (default: one a core)"
        )
        command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    plot = commands.add_parser("plot", help="pictures of a saved run")
    plot.add_argument("run", metavar="DIR", help="a run folder")
    plot.add_argument("--out", metavar="DIR", help="where the pictures go (default: the run folder)")
    plot.add_argument("--overwrite", action="store_true", help="replace pictures that fpsolver did not draw")
    plot.add_argument("--no-animation", action="store_true", help="leave out the slowest picture")
    examples = commands.add_parser("examples", help="list the shipped problems, or print one to start from")
    examples.add_argument("name", nargs="?", metavar="NAME")
    for command in (plot, examples):
        command.add_argument("--json", action="store_true", help="print the list as JSON")
        command.add_argument("--quiet", action="store_true", help=argparse.SUPPRESS)
    return top
