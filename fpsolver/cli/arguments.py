"""The commands and their flags."""

import argparse
from typing import Any, NoReturn

import fpsolver
from fpsolver import settings
from fpsolver.errors import InputError


def _number(text: str) -> float:
    return float(text.replace("−", "-"))


def _count(text: str) -> int:
    """A whole number, also written like 1e6."""
    if not text.isdecimal() and not _number(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(_number(text))


_number.__name__, _count.__name__ = "number", "whole number"  # argparse puts these in its messages

# For each setting: how its value is read (None for a switch), what it is called, and its help.
_SETTINGS: dict[str, tuple[Any, str, str]] = {
    "rtol": (_number, "R", "relative tolerance"),
    "atol": (_number, "A", "absolute tolerance"),
    "grid": (str, "96x48", "fix the points of each state; the error is still reported"),
    "scheme": (str, "NAME", "high-order, or positive: of low order, and never negative"),
    "max_work": (_number, "W", "give up past this many stencil applications; a search has ten times as many"),
    "max_memory": (_number, "GB", "the memory that a grid may take"),
    "stationary": (None, "", "the long-time limit from the initial law"),
    "method": (str, "NAME", "grid, or sampling: the Monte Carlo descent"),
    "iterations": (_count, "N", "at most N accepted sweeps of the descent, and no polish"),
    "update": (str, "NAME", "damped, or literal: the paper's, which may raise the cost"),
    "starts": (_count, "N", "search from N seeded starts and keep the best"),
    "paths": (_count, "N", "paths behind a sampled value"),
    "seed": (_count, "S", "seed of all random numbers"),
    "steps": (_count, "N", "time steps of a path (default: until the bias is small)"),
    "integrator": (str, "NAME", "heun, or euler"),
    "particles": (_count, "M", "sampling: particles that stand for the law"),
    "adjoint_paths": (_count, "N", "sampling: paths from each particle that estimate grad p"),
    "damping": (
        _number,
        "L",
        "sampling: a fixed weight of |u - ubar|^2; 0 is the paper's (default: adaptive)",
    ),
    "fresh_particles": (None, "", "sampling: draw the particles anew on each interval"),
    "common_noise": (None, "", "sampling: use the same adjoint noise throughout"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized"):
            raise InputError(f"{message}; `fpsolver COMMAND --help` lists the flags that each command takes")
        raise InputError(f"{message}; see `{self.prog} --help`")


def _computation(commands: Any, name: str, purpose: str, names: tuple[str, ...], out: str) -> Any:
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(setting_names=names)
    add = command.add_argument
    add("problem", metavar="PROBLEM", help="a TOML file, or the name of a shipped problem")
    add("--control", metavar="FILE", help="a control as a CSV file (default: the problem's guess)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter; repeatable")
    add("--out", metavar="DIR", help=out)
    add("--overwrite", action="store_true", help="replace what is saved there")
    add("--json", action="store_true", help="print the report as JSON, and nothing else")
    add("--quiet", action="store_true", help="show no progress")
    group = command.add_argument_group("settings")
    for setting in names:
        kind, value, text = _SETTINGS[setting]
        default = getattr(settings.Settings, setting)
        if kind and default is not None:
            text += f" (default: {default:g})" if isinstance(default, float) else f" (default: {default})"
        how = {"type": kind, "metavar": value} if kind else {"action": "store_true"}
        group.add_argument(f"--{setting.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **how)
    return command


def parser() -> argparse.ArgumentParser:
    top = _Parser(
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
    _computation(
        commands, "evaluate", "the cost and observed quantities of one control", settings.EVALUATE, saving
    )
    _computation(
        commands, "crosscheck", "the grid's answer beside the sampled one", settings.CROSSCHECK, saving
    )
    each = tuple(name for name in settings.SOLVE if name != "starts")
    sweep = _computation(
        commands, "sweep", "many solves, one table", each, "the folder (default: NAME-sweep)"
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
    plot.add_argument("--no-animation", action="store_true", help="leave out the slowest picture")
    examples = commands.add_parser("examples", help="list the shipped problems, or print one to start from")
    examples.add_argument("name", nargs="?", metavar="NAME")
    for command in (plot, examples):
        command.add_argument("--json", action="store_true", help="print the list as JSON")
        command.add_argument("--quiet", action="store_true", help=argparse.SUPPRESS)
    return top
