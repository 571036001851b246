"""The arrays of a run, in NumPy's archives. They hold no pickle."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fpsolver.control.history import Iterate, Phase, SearchState
from fpsolver.control.paper.damping import Damping
from fpsolver.core.policy import Policy
from fpsolver.errors import InputError
from fpsolver.pde.fields import Fields

_WHOLE_ARRAYS = ("times", "negative_mass", "frame_times", "density")
_OPTIONAL_ARRAYS = ("cost_to_go", "density_error")
_BY_STATE = ("axes", "volumes", "marginals", "marginal_errors")


@contextmanager
def undamaged(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: is missing or damaged ({cause}); restore it, or solve again") from None


def _packed(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def pack_fields(fields: Fields) -> bytes:
    arrays = {name: getattr(fields, name) for name in _WHOLE_ARRAYS}
    arrays |= {name: own for name in _OPTIONAL_ARRAYS if (own := getattr(fields, name)) is not None}
    for name, marginals in fields.targets.items():
        arrays |= {f"target_{list(fields.axes).index(state)}_{name}": own for state, own in marginals.items()}
    for kind in _BY_STATE:
        arrays |= {f"{kind}_{i}": values for i, values in enumerate(getattr(fields, kind).values())}
    arrays |= {f"trajectory_{name}": values for name, values in fields.trajectories.items()}
    return _packed(states=list(fields.axes), resolved=fields.resolved, **arrays)


def read_fields(path: Path) -> Fields:
    with undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        states = saved["states"].tolist()
        whole = {name: saved[name] for name in _WHOLE_ARRAYS}
        whole |= {name: saved.get(name) for name in _OPTIONAL_ARRAYS}
        for kind in _BY_STATE[: None if "density_error" in saved else -1]:
            whole[kind] = {name: saved[f"{kind}_{i}"] for i, name in enumerate(states)}
        whole["trajectories"] = {
            key.removeprefix("trajectory_"): saved[key] for key in saved if key.startswith("trajectory_")
        }
        targets: dict[str, dict[str, Any]] = {}
        for key in (key for key in saved if key.startswith("target_")):
            _, i, name = key.split("_", 2)
            targets.setdefault(name, {})[states[int(i)]] = saved[key]
        return Fields(**whole, targets=targets)


def pack_policy(policy: Policy) -> bytes:
    axes = {f"axes_{i}": nodes for i, nodes in enumerate(policy.axes.values())}
    keys = ("names", "horizon", "times", "periodic", "values", "stopping", "jumps")
    whole = {key: value for key in keys if (value := getattr(policy, key)) is not None}
    return _packed(states=list(policy.axes), **whole, **axes)


def read_policy(path: Path) -> Policy:
    with undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        axes = {name: saved[f"axes_{i}"].astype(float) for i, name in enumerate(saved["states"].tolist())}
        names, periodic = (tuple(saved[key].tolist()) for key in ("names", "periodic"))
        horizon = float(saved["horizon"])
        times = saved["times"].astype(float)
        stopping = saved["stopping"].astype(bool) if "stopping" in saved else None
        jumps = saved["jumps"].astype(float) if "jumps" in saved else None
        return Policy(names, horizon, times, axes, periodic, saved["values"], stopping, jumps)


def pack_search(state: SearchState) -> bytes:
    iterates, damping = state.iterates, state.damping
    return _packed(
        phases=[iterate.phase.value for iterate in iterates],
        controls=[iterate.control for iterate in iterates],
        chosen=[iterate.chosen for iterate in iterates],
        costs=[(iterate.total, iterate.terminal) for iterate in iterates],
        damping=[damping.cost, damping.strength, *damping.sizes],
        # Every reader of this format expects the key. A search finds its grid again from its last control.
        grid="null",
        multipliers=state.multipliers,
    )


def read_search(path: Path) -> SearchState:
    with undamaged(path), path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        chosen = saved.get("chosen", np.empty((len(saved["phases"]), 0)))
        rows = zip(saved["phases"].tolist(), saved["controls"], saved["costs"].tolist(), chosen, strict=True)
        cost, strength, *sizes = saved["damping"].tolist()
        iterates = [
            Iterate(Phase(phase), control, total, terminal, own)
            for phase, control, (total, terminal), own in rows
        ]
        return SearchState(
            iterates, Damping(np.array(sizes), cost, strength), saved.get("multipliers", np.empty(0))
        )
