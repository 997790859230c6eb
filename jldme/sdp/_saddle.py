"""ApproxCost as a saddle point: weights within budget against a matrix in the Fantope.

The matrix player answers with the entropic Fantope projection at a falling temperature, and the
weight player takes an accelerated projected gradient step. `_stopping.py` has the rules that watch
the game and end it.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul
from jldme._weights import find_level
from jldme.linalg._bounds import leading_sum
from jldme.linalg._fantope import Projection, explicit
from jldme.linalg._matrices import quadratic_forms
from jldme.linalg._operator import Operator, second_moment
from jldme.sdp._centred import Bracket, CostProblem
from jldme.sdp._step import COOLING, blend

T = TypeVar("T")

# A larger debt changes nothing, and would cost the level its precision.
_MOST_DEBT = 1e4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Iteration:
    """What a stopping rule sees of one iteration.

    Attributes:
        t: Its number, from 1.
        move: The weight player's last move.
        trial: The weights that were played, between that move and the running average.
        heat: The inverse temperature.
        gain: The trial's second moment, times the heat.
        projection: The matrix player's answer M.
        estimate: The trial's Ky Fan norm, from below.
        coordinates: The rows along the vectors of M.
        scores: Each row's `z^T M z`.
    """

    t: Array
    move: Array
    trial: Array
    heat: Array
    gain: Operator
    projection: Projection
    estimate: Array
    coordinates: Array
    scores: Array


@record
class Verdict(Generic[T]):
    """What a stopping rule makes of an iteration.

    Attributes:
        known: What it has learnt so far.
        cost: Its estimate of the cost, which sets the next temperature.
        stride: The length of the weight player's next step.
        going: Whether there is to be one.
    """

    known: T
    cost: Array
    stride: Array
    going: Array


@record
class _Game:
    """The `verdict` after `t` iterations, the last `move`, its `average`, and the next `guess`."""

    verdict: Verdict
    t: Array
    move: Array
    average: Array
    guess: Array


def affordable(problem: CostProblem, start: Bracket) -> Array:
    """The budget, cut so that no row costs more than the whole: a huge row can then do no harm."""
    most = jnp.maximum(start.upper / as_scale(problem.centred.squares), start.weights)
    return jnp.minimum(jnp.minimum(problem.centred.budget, 1), most)


def saddle_point(
    problem: CostProblem,
    start: Bracket,
    judge: Callable[[T, Iteration], Verdict[T]],
    known: T,
    *,
    going: Array,
    guess: Array,
    key: Array | None = None,
    thin: Callable[[Array, Array], tuple[Array, Array]] | None = None,
) -> T:
    """Play from the start's weights until the `judge` stops, and return what it knows by then.

    `thin(t, weights)` gives the places and weights of a few rows that stand in for all in the second
    moment. Every row is still scored. Only a kernel with Lanczos steps needs a key.
    """
    centred, k, kernel = problem.centred, problem.k, problem.kernel
    budget = affordable(problem, start)

    def step(gradient: Array, move: Array) -> Array:
        """The projection is `budget * clip(level - debt, 0, 1)`, at the level that gives mass 1."""
        debt = jnp.clip(gradient + 1 - divide(move, budget), 0, _MOST_DEBT)
        _, level = find_level(
            lambda level: jnp.clip(level - debt[None], 0, 1), budget, 1.0, thin is not None
        )
        moved = budget * jnp.clip(level - debt, 0, 1)
        return moved / jnp.maximum(moved.sum(), 1)

    def iterate(state: _Game) -> _Game:
        t = state.t + 1
        trial = blend(state.average, state.move, t)
        heat = COOLING * (t * k).astype(trial.dtype) / as_scale(state.verdict.cost)
        places, weights = thin(t, heat * trial) if thin else (slice(None), heat * trial)
        gain = second_moment(centred.rows[places], weights, kernel.dense)
        trace = matmul(weights, centred.squares[places])
        own = None if key is None else jax.random.fold_in(key, t)
        projection, guess = kernel.project(own, gain, k, state.guess, trace)
        M = explicit(projection, k)
        coordinates = matmul(centred.rows, M.vectors)
        scores = jnp.asarray(k, trial.dtype) * quadratic_forms(M, coordinates, centred.squares)

        seen = Iteration(
            t=t,
            move=state.move,
            trial=trial,
            heat=heat,
            gain=gain,
            projection=projection,
            estimate=leading_sum(projection.gains.values, k) / heat,
            coordinates=coordinates,
            scores=scores,
        )
        verdict = judge(state.verdict.known, seen)
        move = loops.update_if(verdict.going, step, state.move, verdict.stride * scores)
        average = blend(state.average, move, t)
        return _Game(verdict=verdict, t=t, move=move, average=average, guess=guess)

    cost = jnp.sqrt(start.upper) * jnp.sqrt(start.lower)
    state = _Game(
        verdict=Verdict(known=known, cost=cost, stride=cost, going=going),
        t=jnp.int32(0),
        move=start.weights,
        average=start.weights,
        guess=guess,
    )
    return loops.while_loop(lambda state: state.verdict.going, iterate, state).verdict.known
