"""Poses a problem to a chain, and refuses by name what has no meaning or no method."""

import math

import numpy as np

from fpsolver.arrays import Array
from fpsolver.budget import Budget
from fpsolver.core.closed_loop import closed_loop, over_all_time, without_controls
from fpsolver.core.courses import capped_peak, follows_time
from fpsolver.core.policy import Policy
from fpsolver.core.probes import Mean, OfMasses, Peak
from fpsolver.core.system import System
from fpsolver.expressions.functions import TIME
from fpsolver.pde.bellman.densities import fields
from fpsolver.pde.bellman.finding import ChainLaw
from fpsolver.pde.bellman.question import Question, Span
from fpsolver.pde.bellman.solver import BellmanSolver
from fpsolver.pde.fields import Fields
from fpsolver.problem.coupling import Chooser
from fpsolver.problem.problem import Problem, undiscounted_system_of
from fpsolver.settings import Settings

# A chain in more states would not fit the memory.
CHAIN_STATES = 3


def question_for(problem: Problem, control: Array | Policy | None, settings: Settings) -> Question:
    """Return the question of the cost of a control, or without one that of the least cost."""
    chooser = Chooser.MEMBER if settings.game and control is None else Chooser.PLANNER
    system = undiscounted_system_of(problem, Chooser.CLOCK if isinstance(control, np.ndarray) else chooser)
    span = Span.LONG_RUN_MEAN if settings.stationary else Span.ALL_TIME if system.endless else Span.HORIZON
    _refuse_unsupported(system, control, span)
    readings = system.readings
    coupled = system.coupling or settings.game
    if span is Span.HORIZON and (
        coupled or readings.courses or readings.limits or not readings.terminal.linear
    ):
        system = system.discounted  # Prices are then all of one time, and the law is the one that is read.
    policy = control if isinstance(control, Policy) else None
    system = without_controls(system, control) if isinstance(control, np.ndarray) else closed_loop(system)
    if span is Span.ALL_TIME:
        system = over_all_time(system)
    monotone = settings.scheme == "positive"
    return Question(
        system, span, settings.rtol, settings.atol, policy, settings.times, settings.grid, monotone
    )


def fields_under(
    problem: Problem, control: Array | Policy, law: ChainLaw | None, settings: Settings, budget: Budget
) -> Fields | None:
    """Return the densities under a control, if it has a chain. Without a `law`, one is solved for."""
    if len(problem.states) > CHAIN_STATES or (
        undiscounted_system_of(problem).may_stop and not isinstance(control, Policy)
    ):
        return None
    question = question_for(problem, control, settings)
    return fields(question, law or BellmanSolver(question, budget, lambda *_: None).solve().law, budget)


def _refuse_unsupported(system: System, control: Array | Policy | None, span: Span) -> None:
    terminal = system.readings.terminal
    subject = "feedback" if control is None or isinstance(control, Policy) else 'a grid for horizon = "inf"'
    refused = {f"more than {CHAIN_STATES} states": len(system.states) > CHAIN_STATES}
    courses = system.readings.courses
    running_distance = any(
        isinstance(each, OfMasses) for course in courses for each in course.statistic.probes
    )
    refused["cost.stop beside a distance in a running cost, an integral or a peak"] = (
        system.may_stop and running_distance
    )
    refused["a constraint that does not keep one peak down"] = control is None and any(
        not capped_peak(each) and any(isinstance(probe, Peak) for probe in each.statistic.probes)
        for each in system.readings.constrained
    )
    for what in (what for what, present in refused.items() if present):
        remedy = "do without feedback" if subject == "feedback" else "give method = 'sampling'"
        raise system.refusal(f"{subject} is not supported with {what}; change that, or {remedy}")
    _refuse_coupling(system, control is None, span)
    if span is not Span.LONG_RUN_MEAN:
        return
    meaningless = {
        "cost.stop": system.may_stop,
        "mass that is lost for good": system.loses_mass,
        "cost.terminal": terminal.formula != 0,
        "a constraint that is no integral(...)": any(
            isinstance(probe, Mean | OfMasses)
            for each in system.readings.constrained
            for probe in each.statistic.probes
        ),
        "coefficients that depend on t": any(expression.has(TIME) for expression in system.coefficients),
        "a peak, or a running quantity that depends on t": any(
            follows_time(each.statistic) for each in system.readings
        ),
        "a policy that depends on t": isinstance(control, Policy) and math.isfinite(control.horizon),
    }
    for what in (what for what, present in meaningless.items() if present):
        raise system.refusal(
            f"stationary feedback is not supported with {what}; remove that, or leave out stationary and "
            'give a horizon, which may be "inf"'
        )


def _refuse_coupling(system: System, is_sought: bool, span: Span) -> None:
    is_game = system.own_terminal is not None
    if (system.coupling or is_game) and span is not Span.HORIZON:
        raise system.refusal(
            'stationary and horizon = "inf" are not supported with a game, or with feedback where a '
            "population reads its own law; give a long final time"
        )
    if is_game and system.readings.limits:
        raise system.refusal(
            "[constraints] are not supported with game, since no member controls the law; price them in the "
            "cost, or leave out game"
        )
    steered = any(feature.has(*system.controls.symbols) for feature in system.coupling.means.values())
    if steered and is_sought and not is_game:
        raise system.refusal(
            "a planner's feedback is not supported where members feel an average of the control; give game, "
            "or do without feedback"
        )
