"""Runs scripts in processes of their own, where a crash or a hang fails one test only."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Only a hang reaches this.
HANG_SECONDS = 300


def environment(**variables):
    """With the package under test ahead of any that is installed."""
    return os.environ | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in variables.items()}


def start(script, folder, **variables):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)],
        cwd=folder,
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process):
    """The words that it printed. It must succeed, and without a word on standard error."""
    try:
        printed, errors = process.communicate(timeout=HANG_SECONDS)
    finally:
        process.kill()
    assert (process.returncode, errors) == (0, ""), f"exit status {process.returncode}: {errors}"
    return printed.split()
