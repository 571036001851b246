"""Runs each shipped example, and writes docs/gallery.md with its pictures: `python -m figures.gallery`."""

import contextlib
import io
import shlex
import shutil
import tempfile
from pathlib import Path

import fpsolver as fp
from fpsolver.cli import main

ROOT = Path(__file__).parent.parent
# For each picture: its command, and the question that it answers.
ENTRIES = {
    "theta": ("solve theta", "Can one signal make a noisy population of neurons spike at the same time?"),
    "leaky-neuron": (
        "solve leaky-neuron --times 1:40:79 --rtol 1e-3",
        "Which input gathers the spikes of neurons with a reset around one time?",
    ),
    "limit-cycle": ("evaluate limit-cycle --times 0:12:121", "How fast does an oscillator lose its phase?"),
    "epidemic": ("solve epidemic --times 0:60:31 --rtol 1e-3", "When is a costly vaccine best spent?"),
    "collapsing-bounds": (
        "solve collapsing-bounds --times 0.02:1.5:75 --rtol 1e-3",
        "When does attention pay, as the bounds of a decision close in?",
    ),
    "chance-constraint": ("solve chance-constraint", "What is the least effort that gets 95% past a mark?"),
    "oscillators": (
        "solve oscillators --times 0:4:41",
        "Can one common input break the synchrony of oscillators?",
    ),
    "network": (
        "evaluate network --times 0:4:81 --rtol 1e-3",
        "How does the firing rate of a network ring, if its inhibition comes late?",
    ),
    "crowd": ("solve crowd --feedback --game", "How does a crowd move, if each member looks after itself?"),
    "trap": ("solve trap", "How should a trap be moved, so that it does the least work on its particle?"),
    "barrier": ("evaluate barrier", "How soon does a molecule escape over a free energy that is a table?"),
    "tracking": ("solve tracking", "How closely can two signals make a density follow a moving target?"),
    "bridge": ("solve bridge --feedback", "What is the least effort that carries one law onto another?"),
    "feedback": (
        "solve double-well --feedback",
        "How much is gained if the control may see the state? Compare the next entry.",
    ),
    "double-well": (
        "solve double-well",
        "Can a force that depends on time alone gather a law that lies in two wells?",
    ),
    "american-put": ("solve american-put --feedback", "At which price should the holder of a put sell?"),
    "shallow-lake": (
        "solve shallow-lake --feedback",
        "Is it worth keeping a lake clear? That depends on how turbid it is already.",
    ),
    "decision": ("solve decision", "How should urgency rise, so that few are left undecided?"),
    "covariance-steering": (
        "solve covariance-steering",
        "Which linear feedback reaches a given mean and covariance?",
    ),
    "harvest": ("solve harvest", "How hard should a seasonal population be harvested?"),
    "oscillator": ("solve oscillator", "How does a bounded force stop an oscillator?"),
    "dumbbell": ("evaluate dumbbell --rtol 1e-3", "Which stresses does a polymer feel in a shear flow?"),
}
_HEAD = """# Gallery

Each entry is a problem that ships with fpsolver. `fpsolver examples NAME` prints its file. The picture is the
`overview.png` that the command saves with `--out`. `make gallery` regenerates this page.
"""


def _equations(keys: dict) -> list[str]:
    lines = []
    for name, state in keys["states"].items():
        noise = state.get("noise", [])
        kicks = (
            [f"({g}) dW{i}" for i, g in enumerate(noise, 1)]
            if isinstance(noise, list)
            else [f"({noise}) dW_{name}"]
        )
        terms = [f"({state['drift']}) dt"] if "drift" in state else []
        walls = [
            f"{key} {state[key]}".replace("'", "")
            for key in ("range", "boundary", "reset", "refractory")
            if key in state
        ]
        lines.append(f"d{name} = {' + '.join(terms + kicks)}" + "".join(f"; {wall}" for wall in walls))
    lines += [f"{name} = {value}" for name, value in keys.get("define", {}).items()]
    lines += [f"{name}: a table of {len(own['x'])} rows" for name, own in keys.get("tables", {}).items()]
    limits = {key: own for key, own in keys.get("controls", {}).items() if key in ("start", "end", "rate")}
    lines += [f"control {key}: {value}".replace("'", "") for key, value in limits.items()]
    lines += [f"target {name}: {value}" for name, value in keys.get("targets", {}).items()]
    lines += [f"horizon: {keys['horizon']}"] * (keys["horizon"] == "inf")
    lines += [f"discount: {keys['discount']}"] if "discount" in keys else []
    lines += [f"{part} cost: {value}" for part, value in keys.get("cost", {}).items()]
    return lines + [f"subject to {value}" for value in keys.get("constraints", {}).values()]


def _entry(name: str, command: str, question: str) -> str:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*shlex.split(command), "--quiet", "--out", folder]) == 0, printed.getvalue()
        shutil.copy(Path(folder) / "overview.png", ROOT / "figures" / "gallery" / f"{name}.png")
        problem = fp.load(folder)
    equations, values = "\n".join(_equations(problem.definition)), printed.getvalue().split("\n\n")[1]
    return (
        f"\n## {name}\n\n{question}\n\n```text\n{equations}\n```\n\n```text\n$ fpsolver "
        f"{command}\n{values}\n```\n\n"
        f"![{problem.title}](../figures/gallery/{name}.png)\n"
    )


if __name__ == "__main__":
    (ROOT / "figures" / "gallery").mkdir(exist_ok=True)
    (ROOT / "docs" / "gallery.md").write_text(
        _HEAD + "".join(_entry(name, *entry) for name, entry in ENTRIES.items()), "utf-8"
    )
