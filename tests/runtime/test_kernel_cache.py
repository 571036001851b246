"""The cache of compiled kernels, tried on small modules written for the purpose."""

import importlib
import os
import shutil
import signal
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import CPUCodeLibrary, JITCPUCodegen
from processes import ROOT, output, start

from fpsolver.runtime import fingerprints

FILES = {
    "toy": """
from numba import int64, typeof
import toy_loops
from toy_sizes import OFFSET, Pair
from fpsolver.runtime.jit import kernel

def total():
    return kernel(lambda x: toy_loops.scaled(x) + OFFSET, int64(int64))

def first():
    return kernel(lambda pair: pair.a, int64(typeof(Pair(1, 2))))

def adder(step, by_name=False):
    def add(x):
        return x + step

    return kernel(add, int64(int64), by_name=by_name)
""",
    "toy_loops": """
from toy_deep import one, zero
from fpsolver.runtime.jit import helper

@helper
def scaled(x):
    return 2 * x * one() + zero()
""",
    "toy_deep": """
import numba
from numba.extending import intrinsic, overload
from toy_sizes import TABLE

@intrinsic
def one(_):
    return numba.int64(), lambda context, *_: context.get_constant(numba.int64, 1)

def zero():
    raise NotImplementedError

@overload(zero)
def _zero():
    return lambda: TABLE[0]
""",
    "toy_sizes": """
from typing import NamedTuple
import numpy as np

OFFSET = 100
TABLE = np.array([0])

class Pair(NamedTuple):
    a: int; b: int
""",
    "toy_unrelated": "import numba\nSIZE = 1\n",
    "toy_callee": """
from numba import int64
from fpsolver.runtime.jit import kernel, routine

@routine
def count(n):
    return n if n < 2 else count(n - 1) + count(n - 2)

outer = kernel(lambda n: count(n) + 1, int64(int64))
""",
}
TOTAL = "import toy; total = toy.total(); print(total(1), len(total.stats.cache_hits))"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path
    forget()


def forget():
    fingerprints.file_digest.cache_clear()
    for name in FILES:
        sys.modules.pop(name, None)


def fresh():
    forget()
    return importlib.import_module("toy")


def total():
    """Its value after a new import, and whether it came from the cache."""
    kernel = fresh().total()
    return kernel(1), bool(kernel.stats.cache_hits)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def entries(folder):
    return sorted(folder.rglob("*.nbc"))


def test_an_edit_compiles_again_only_if_the_kernel_reaches_it(folder):
    assert [total(), total()] == [(102, False), (102, True)]
    edit(folder / "toy_unrelated.py", "1", "2")
    assert total() == (102, True)
    for name, old, new, value in [
        ("toy_loops", "2 * x", "3 * x", 103),
        ("toy_sizes", "100", "200", 203),
        ("toy_deep", "int64, 1)", "int64, 2)", 206),
        ("toy_sizes", "[0]", "[10]", 216),
    ]:
        edit(folder / f"{name}.py", old, new)
        assert total() == (value, False)
    assert len(entries(folder)) == 1


def test_an_edit_after_the_import_does_not_get_the_old_code(folder):
    toy = fresh()
    edit(folder / "toy_loops.py", "2 * x", "3 * x")
    assert toy.total()(1) == 102 and total() == (103, False)


def test_the_fields_of_an_argument_count(folder):
    assert fresh().first()(sys.modules["toy_sizes"].Pair(1, 2)) == 1
    edit(folder / "toy_sizes.py", "a: int; b: int", "b: int; a: int")
    assert fresh().first()(sys.modules["toy_sizes"].Pair(1, 2)) == 2


def test_toolchains_have_entries_of_their_own_until_long_unused(folder, monkeypatch):
    total()
    for change in [(numba, "__version__", "0.0"), (JITCPUCodegen, "magic_tuple", lambda _: "another CPU")]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert total() == (102, False)
    assert len(entries(folder)) == 3
    for path in entries(folder):
        os.utime(path, (0, 0))
    assert total() == (102, True)
    fresh().adder(1)
    assert len(entries(folder)) == 2 and total() == (102, True)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_signature_loads_at_once_and_its_code_has_an_address(folder, by_name):
    fresh().adder(1, by_name)
    add = fresh().adder(1, by_name)
    assert add(2) == 3
    (compiled,) = add.overloads.values()
    assert add.stats.cache_hits and compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    with pytest.raises(TypeError, match="No matching definition"):
        add(np.zeros(1))


def test_a_kernel_shares_no_callee_with_those_loaded_before_it(folder):
    """Or its last bits would depend on which those were."""
    outer = importlib.import_module("toy_callee").outer
    assert outer(6) == 9
    (compiled,) = outer.overloads.values()
    assert {f.linkage.name for f in compiled.library.get_defined_functions()} == {"external", "internal"}


def test_ctrl_c_inside_llvm_is_not_lost(folder):
    keep = CPUCodeLibrary._object_compiled_hook

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        keep(*arguments)

    toy, engine = fresh(), fresh().adder(1).targetctx.codegen()._engine
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    engine.set_object_cache(interrupted, CPUCodeLibrary._object_getbuffer_hook)
    try:
        with pytest.raises(KeyboardInterrupt):
            toy.total()
    finally:
        engine.set_object_cache(keep, CPUCodeLibrary._object_getbuffer_hook)
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert toy.total()(1) == 102


def test_two_first_runs_at_once_and_then_an_edit_to_the_compiler_options(folder):
    shutil.copytree(ROOT / "fpsolver", folder / "fpsolver", ignore=shutil.ignore_patterns("__pycache__"))
    cache = {"NUMBA_CACHE_DIR": folder / "moved"}
    runs = [start(TOTAL, folder, **cache) for _ in range(2)]
    assert [output(run)[0] for run in runs] == ["102", "102"]
    assert len(entries(folder / "moved")) == len(entries(folder)) == 1
    assert output(start(TOTAL, folder, **cache)) == ["102", "1"]
    edit(folder / "fpsolver" / "runtime" / "jit.py", '="512"', '="256"')
    assert output(start(TOTAL, folder, **cache)) == ["102", "0"]


def test_damaged_entries_are_rebuilt_without_a_word(folder):
    damages = [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b"\x7fELF", b"\0\0\0\0")[:-1] + b"\0",
        lambda data: whole,  # that of another kernel
    ]
    fresh().adder(10)
    whole = entries(folder)[0].read_bytes()
    for step, damage in enumerate(damages):
        before = entries(folder)
        fresh().adder(step)
        (path,) = set(entries(folder)) - set(before)
        path.write_bytes(damage(path.read_bytes()))
    script = """
        import toy
        for _ in range(2):
            print(*(f"{add(0)},{len(add.stats.cache_hits)}" for add in map(toy.adder, range(4))))
    """
    assert output(start(script, folder)) == [f"{step},{hits}" for hits in (0, 1) for step in range(4)]


def test_closures_cached_by_different_processes_stay_apart(folder):
    for step in (1, 2):  # a symbol spells out the set of fastmath flags, whose order the seed fixes
        output(start(f"import toy; toy.adder({step})", folder, PYTHONHASHSEED=0))
    script = """
        import numba, toy
        one, two = toy.adder(1), toy.adder(2)
        print(one(0), two(0), numba.njit(lambda: 10 * one(0) + two(0))())
    """
    assert output(start(script, folder)) == ["1", "2", "12"]


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache as on Linux")
def test_a_read_only_install_uses_the_users_cache_or_none(folder, monkeypatch):
    (folder / "__pycache__").touch()  # unlike permissions, a file in the way stops root too
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "user"))
    assert [total(), total()] == [(102, False), (102, True)] and entries(folder / "user")
    assert output(start(TOTAL, folder, XDG_CACHE_HOME=folder / "__pycache__")) == ["102", "0"]


def test_a_full_disk_costs_only_the_entry(folder, monkeypatch):
    def full(path, _):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert total() == (102, False) and not entries(folder)
