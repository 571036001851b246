"""A private name of Numba that is gone, or has changed, costs the cache and nothing else.

Numba needs its own names, so each is taken away from this package's code alone.
"""

import ast
import importlib
import inspect
import pkgutil
import sys
import types
import warnings

import numba
import numpy as np
import pytest
from problems import ROOT

TOY = """
import numpy as np
from fpsolver.compiled.linking import Vector, linked
from fpsolver.runtime.jit import helper, widest_vectors

@helper
def doubled(x):
    return 2 * x

@linked
def inner(v: Vector) -> float:
    widest_vectors()
    return doubled(v[0])

@linked
def outer(v: Vector) -> float:
    return inner(v) + 1
"""
COMPILING = (
    "fpsolver.runtime.jit",
    "fpsolver.runtime.kernel_cache",
    "fpsolver.runtime.fingerprints",
    "fpsolver.compiled.linking",
)
DOCUMENTED = {"numba", "numba.extending", "numba.core.event"}
IMPORTED = sorted(
    {
        f"{node.module}:{alias.name}"
        for path in (ROOT / "fpsolver").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("numba.")
        for alias in node.names
        if not {node.module, f"{node.module}.{alias.name}"} & DOCUMENTED
    }
)
# Those that are reached through objects.
ATTRIBUTES = [
    "numba.core.base:BaseContext.call_conv",
    "numba.core.bytecode:FunctionIdentity._unique_ids",
    "numba.core.caching:CompileResultCacheImpl.check_cachable",
    "numba.core.caching:CompileResultCacheImpl.locator",
    "numba.core.caching:CompileResultCacheImpl.rebuild",
    "numba.core.caching:CompileResultCacheImpl.reduce",
    "numba.core.callconv:CPUCallConv.call_function",
    "numba.core.callconv:CPUCallConv.get_function_type",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary.enable_object_caching",
    "numba.core.codegen:JITCodeLibrary.get_defined_functions",
    "numba.core.codegen:JITCodeLibrary.get_pointer_to_function",
    "numba.core.codegen:JITCPUCodegen.create_library",
    "numba.core.codegen:JITCPUCodegen.magic_tuple",
    "numba.core.compiler:CompileResult.fndesc",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.registry:CPUDispatcher.compile",
    "numba.core.registry:CPUDispatcher.disable_compile",
    "numba.core.registry:CPUDispatcher.targetctx",
    "numba.core.registry:CPUDispatcher.targetoptions",
]


def _asked_by_this_package():
    return sys._getframe(2).f_globals["__name__"].startswith("fpsolver")


def _missing(name):
    raise AttributeError(name)


def _changed(name):
    """Return something that takes no arguments and has none of the old members."""
    return lambda: None


def _take_away(monkeypatch, target, instead):
    path, name = target.replace(":", ".").rsplit(".", 1)
    owner = pkgutil.resolve_name(path)
    if inspect.ismodule(owner):

        class Module(types.ModuleType):
            def __getattribute__(self, wanted):
                hidden = wanted == name and _asked_by_this_package()
                return instead(name) if hidden else getattr(owner, wanted)

        monkeypatch.setitem(sys.modules, path, Module(path))
        return

    def look_up(instance, wanted, usual=owner.__getattribute__):
        return instead(name) if wanted == name and _asked_by_this_package() else usual(instance, wanted)

    class OnTheClass:
        def __get__(self, instance, kind):
            return instead(name) if _asked_by_this_package() else usual

    if inspect.isroutine(usual := getattr(owner, name, look_up)) or inspect.isdatadescriptor(usual):
        monkeypatch.setattr(owner, "__getattribute__", look_up)
    else:
        monkeypatch.setattr(owner, name, OnTheClass())


@pytest.fixture
def run_toy(tmp_path, monkeypatch):
    """Imports the compiling modules and the toy afresh. Returns its value and the warnings."""
    (tmp_path / "toy_linked.py").write_text(TOY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for name in COMPILING:
        package, _, own = name.rpartition(".")
        monkeypatch.setitem(sys.modules, name, module := importlib.import_module(name))
        monkeypatch.setattr(sys.modules[package], own, module)

    def run():
        for name in (*COMPILING, "toy_linked"):
            sys.modules.pop(name, None)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            value = importlib.import_module("toy_linked").outer(np.array([3.0]))
        return value, [str(warning.message) for warning in said]

    yield run
    sys.modules.pop("toy_linked", None)


def test_with_every_name_in_place_the_kernels_are_cached(run_toy, tmp_path):
    assert run_toy() == run_toy() == (7, []) and len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize("instead", [_missing, pytest.param(_changed, marks=pytest.mark.studies)])
@pytest.mark.parametrize("target", [*IMPORTED, *ATTRIBUTES])
def test_the_kernels_run_without_it(run_toy, monkeypatch, target, instead):
    asked = []
    _take_away(monkeypatch, target, lambda name: asked.append(name) or instead(name))
    # The second run meets what the first has cached.
    for value, said in (run_toy(), run_toy()):
        assert value == 7 and len(said) <= 1 and all("cannot be cached" in text for text in said)
    assert asked
