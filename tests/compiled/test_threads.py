"""Helper threads change no result and are never waited for, and callers may come from several threads."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from problems import KINDS, random_control
from processes import HANG_SECONDS, output, start

import fpsolver as fp
from fpsolver.compiled import crew, graph
from fpsolver.pde.operator import indexing
from fpsolver.pde.stepping import marching, stepper
from fpsolver.runtime.threads import _SerialBlas


@pytest.fixture
def crews_of(monkeypatch):
    """Gives every grid a crew of so many threads, however small the grid or busy the machine."""
    monkeypatch.setattr(crew, "_UNDISTURBED_SHARE", 0)
    monkeypatch.setattr(crew, "_alone_until", 0)

    def choose(size):
        monkeypatch.setattr(indexing, "useful_threads", lambda *_: size)
        monkeypatch.setattr(stepper, "thread_count", lambda: size)

    with ThreadPoolExecutor(2) as helpers:
        monkeypatch.setattr(crew, "_helpers", lambda: helpers)
        yield choose


def _law_and_gradient(problem, grid):
    control = random_control(problem, 0)
    on = fp.discretise(problem, control, grid=grid)
    return np.append(on.forward(control)[-1], on.cost_and_gradient(control)[1])


@pytest.mark.parametrize(
    ("problem", "grid"),
    [
        (lambda: fp.load("theta", T=0.2), (256, 100)),
        (KINDS["correlated"], (64, 48)),
        (KINDS["three states"], (16, 16, 16)),
    ],
    ids=["theta", "correlated", "three states"],
)
def test_threads_do_not_change_a_bit(crews_of, problem, grid):
    found = []
    for size in (1, 2, 3):
        crews_of(size)
        found.append(_law_and_gradient(problem(), grid))
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


def test_a_helper_takes_its_share(crews_of):
    """The caller's share of the coefficients does not end until a helper has begun on the other."""
    caller, helped, armed = threading.get_ident(), threading.Event(), []

    def drift(x, t):
        if threading.get_ident() != caller:
            helped.set()
        return -x if not armed or helped.wait(HANG_SECONDS) else math.nan

    crews_of(2)
    states = {"x": {"drift": drift, "noise": 1, "initial": "normal(0, 1)"}}
    on = fp.discretise(fp.Problem(horizon=1e-3, states=states, cost={"terminal": "x^2"}), grid=600)
    on._intervals(on.problem.controls.guess)
    armed.append(True)
    assert on.cost() == pytest.approx(0.5 + 0.5 * math.exp(-2e-3), rel=1e-5) and helped.is_set()


def test_a_helper_that_never_gets_a_core_is_not_waited_for(crews_of, monkeypatch):
    problem, finished = KINDS["correlated"](), threading.Event()
    crews_of(1)
    alone = _law_and_gradient(problem, (64, 48))
    crews_of(2)
    released = []
    monkeypatch.setattr(marching, "assist", lambda *_: released.append(finished.wait(HANG_SECONDS)))
    try:
        assert np.array_equal(_law_and_gradient(problem, (64, 48)), alone) and not released
    finally:
        finished.set()


@pytest.mark.parametrize(("share_of_core", "helped"), [(1.0, 120), (0.8, 120), (0.5, 20), (0.1, 9)])
def test_a_caller_that_competes_for_its_core_mostly_works_alone(monkeypatch, share_of_core, helped):
    now, sizes = [0.0], []
    clocks = SimpleNamespace(perf_counter=lambda: now[0], thread_time=lambda: share_of_core * now[0])
    monkeypatch.setattr(crew, "time", clocks)
    monkeypatch.setattr(crew, "_alone_until", 0)
    for _ in range(120):
        with crew.mustered(2, lambda *_: None) as mustered:
            sizes.append(len(mustered.states))
            now[0] += 1
    assert sizes.count(2) == helped and sizes[0] == 2


def test_calls_from_several_threads_are_safe_on_numbas_simplest_layer(tmp_path):
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import fpsolver as fp

        def total(_):
            return fp.evaluate(fp.load("theta", T=1), grid="192x96").cost.total

        with ThreadPoolExecutor(4) as pool:
            print({*pool.map(total, range(4))} == {total(0)})
    """
    threads = {"NUMBA_THREADING_LAYER": "workqueue", "NUMBA_NUM_THREADS": 2}
    assert output(start(script, tmp_path, **threads)) == ["True"]


def test_threads_may_share_a_discretisation():
    problem = KINDS["correlated"]()
    on, controls = fp.discretise(problem, grid=(48, 48)), [random_control(problem, seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(on.cost, controls)) == list(map(on.cost, controls))


def test_threads_that_make_the_same_node_get_one_object(monkeypatch):
    make = graph.Node.__init__
    monkeypatch.setattr(graph.Node, "__init__", lambda *given: time.sleep(0.05) or make(*given))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(graph.field, ["made twice at once"] * 2)
    assert first is second


def test_overlapping_computations_hold_blas_to_one_thread_and_leave_it_as_it_was(tmp_path):
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import scipy.linalg, threadpoolctl
        from fpsolver.runtime.threads import computing

        def threads():
            return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

        first, second, seen = computing(), computing(), [threads()]
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            one.submit(first.__enter__).result()
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            seen.append(other.submit(threads).result())
            other.submit(second.__exit__, None, None, None).result()
        print(seen[1], threads() == seen[0])
    """
    assert output(start(script, tmp_path, OPENBLAS_NUM_THREADS=2)) == ["1", "True"]


def test_a_blas_with_a_limit_for_each_thread_is_put_back_in_each():
    local = threading.local()

    def limit(limits):
        before, local.threads = getattr(local, "threads", 4), limits
        return SimpleNamespace(restore_original_limits=lambda: setattr(local, "threads", before))

    blas = _SerialBlas()
    blas._controller = SimpleNamespace(
        limit=limit, info=lambda: [{"num_threads": getattr(local, "threads", 4)}]
    )
    with ThreadPoolExecutor(1) as other:
        with blas.held():
            other.submit((second := blas.held()).__enter__).result()
        assert (local.threads, other.submit(lambda: local.threads).result()) == (4, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(lambda: local.threads).result() == 4
