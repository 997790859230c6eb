"""ApproxCost as a saddle point: two rules for the game in `_saddle.py`.

`solve_certified` stops once its bounds meet, which is what the paper's lemma "Cost Approximation Error"
asks for. `solve_roughly` stops as soon as a descent knows enough.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._internal import history, loops
from jldme._internal.records import choose, record
from jldme._numerics import as_scale, divide, matmul
from jldme._weights import UNIT, cheapest, compact, dual_bound, find_level
from jldme.linalg._bounds import leading_sum
from jldme.sdp._centred import Bracket, CostProblem
from jldme.sdp._saddle import Iteration, Reply, saddle_point
from jldme.sdp._step import Step, adapt, blend, first_step

T = TypeVar("T")

# A descent compares costs that differ by a factor of two, so this relative gap is narrow enough.
ROUGH_TOL = 0.25
# If a probe's cost stays above its ceiling, the game goes on until it is proven to be at least this part
# of the ceiling. That proof is what lets `probe_by_bounds` rule the probe out.
PROVEN = 1 / 8
# The first iterations only find the subspace. After those, and up to the second number, the game goes on
# while each iteration cuts the cost to the third.
_LEAST_ITERATIONS, _USUAL_ITERATIONS, _PROGRESS = 3, 5, 0.9
# The proof is given up after this many iterations. A test checks that it comes sooner.
_MOST_ITERATIONS = 64
# The proof is the best of the `dual_bound`s on the rows' scores, at these multiples of the cost.
_LEVELS = 2.0 ** np.array([-2.5, -2, -1.5, -1, 0, 1, 3, 6, 9])
# Weights that cost over this multiple of the nearest rows' trace are worse than those, and are dropped.
# It leaves room for the error of an estimate.
_WORST = 1.1
# In iteration t, a row that scores t times this part above the average loses all its weight.
_EXCESS = 0.25
# Offsets that advance by the golden ratio draw different rows in every iteration.
_GOLDEN = (5**0.5 - 1) / 2
# A longer step changes no weight, and would cost the projection's level its precision.
_LONGEST_STEP = 1e4


def _affordable(problem: CostProblem, start: Bracket) -> Array:
    """The budget, cut so that no row costs more than the start does. A huge row then does no harm."""
    most = jnp.maximum(start.upper / as_scale(problem.centred.squares), start.weights)
    return jnp.minimum(jnp.minimum(problem.centred.budget, 1), most)


def _descended(move: Array, step: Array, budget: Array, going: Array, rough: bool) -> Array:
    """The projected gradient step `budget * clip(move / budget - step + c, 0, 1)`, if the game goes on.

    The constant c is the one that gives mass 1.
    """

    def project(step: Array, move: Array) -> Array:
        drop = jnp.clip(step + 1 - divide(move, budget), 0, _LONGEST_STEP)
        _, level = find_level(lambda level: jnp.clip(level - drop[None], 0, 1), budget, 1.0, rough)
        moved = budget * jnp.clip(level - drop, 0, 1)
        return moved / jnp.maximum(moved.sum(), 1)

    return loops.update_if(going, project, move, step)


def _scores(problem: CostProblem, now: Iteration) -> Array:
    """Each row's `z^T M z`, where `M = k W` lies in the Fantope."""
    return jnp.asarray(problem.k, now.trial.dtype) * now.response.scores


def _opening(start: Bracket, known: T, going: Array) -> Reply[T]:
    norm = jnp.sqrt(start.upper) * jnp.sqrt(start.lower)
    return Reply(known=known, move=start.weights, norm=norm, going=going)


@record
class _Certified:
    """The `bracket`, the rows' average `scores`, and the `step` that led to the last `move`."""

    bracket: Bracket
    scores: Array
    step: Step
    move: Array


def solve_certified(
    key: Array, problem: CostProblem, start: Bracket, *, tol: Array, max_iterations: int
) -> Bracket:
    """Narrow the bracket until `lower >= (1 - tol) upper`.

    The lower bound is the least total of the rows' average scores over a unit of weight, since the
    average of the matrix player's moves lies in the Fantope.
    """
    rows, budget = problem.rows, _affordable(problem, start)
    guess_key, game_key, bound_key = jax.random.split(key, 3)

    def wide(bracket: Bracket) -> Array:
        return (bracket.lower < (1 - tol) * bracket.upper) & (bracket.iterations < max_iterations)

    def rule(known: _Certified, now: Iteration) -> Reply[_Certified]:
        last, gradient = known.bracket, _scores(problem, now)
        scores = blend(known.scores, gradient, now.t)
        lower = jnp.maximum(last.lower, matmul(cheapest(scores, budget), scores))
        wanted = (lower >= (1 - tol) * now.estimate) | (now.t == max_iterations)
        upper = now.bound(jax.random.fold_in(bound_key, now.t), wanted)
        weights, upper = choose(upper < last.upper, (now.trial, upper), (last.weights, last.upper))
        bounds = history.extended(last.history, now.t, lower, upper)
        bracket = Bracket(
            weights=weights, upper=upper, lower=lower, iterations=now.t, history=bounds
        )

        step = adapt(known.step, divide(now.move - known.move, jnp.sqrt(budget)))
        cost, going = jnp.maximum(now.estimate, lower), wide(bracket)
        return Reply(
            known=_Certified(bracket=bracket, scores=scores, step=step, move=now.move),
            move=_descended(now.move, step.size / as_scale(cost) * gradient, budget, going, False),
            norm=cost,
            going=going,
        )

    flat = problem.centred.squares * (jnp.asarray(problem.k, budget.dtype) / problem.kernel.dim)
    known = _Certified(bracket=start, scores=flat, step=first_step(budget), move=start.weights)
    opening, guess = _opening(start, known, wide(start)), rows.first_guess(guess_key)
    return saddle_point(rows, rule, opening, guess=guess, key=game_key).bracket


@record
class Estimate:
    """Unit weights, and what is known about them.

    Attributes:
        weights: Within budget.
        cost: An estimate of their Ky Fan norm, and never below their mean square in V.
        basis: `(d, b)`; its first k columns span V. Zero if the cost is a trace.
        coordinates: The rows in that basis.
        scores: The rows' average `z^T M z` over the matrix player's moves.
    """

    weights: Array
    cost: Array
    basis: Array
    coordinates: Array
    scores: Array


def solve_roughly(
    problem: CostProblem,
    start: Bracket,
    *,
    guess: Array,
    support: int,
    offset: Array,
    ceiling: Array,
) -> Estimate:
    """Play while the weights get cheaper, and until it is clear whether they beat the `ceiling`.

    No cost counts as a smaller share of its trace than the start's lower bound is. The second moment
    is taken from `support` rows drawn by weight, from a uniform `offset`.
    """
    centred, share, block = problem.centred, divide(start.lower, start.upper), problem.kernel.block
    budget = _affordable(problem, start)

    def subsample(t: Array, weights: Array) -> tuple[Array, Array]:
        return compact((offset + _GOLDEN * t.astype(offset.dtype)) % 1, weights, support)

    def rule(known: Estimate, now: Iteration) -> Reply[Estimate]:
        t, trial, coordinates = now.t, now.trial, now.response.coordinates
        # Rows that were not drawn count too, so that a light and remote one cannot hide.
        trace, scores = matmul(trial, centred.squares), _scores(problem, now)
        inside = leading_sum(matmul(trial, jnp.square(coordinates)), problem.k)
        cost = jnp.maximum(now.estimate, jnp.maximum(inside, share * trace))
        new = Estimate(
            weights=trial,
            cost=cost,
            basis=now.response.basis,
            coordinates=coordinates,
            scores=blend(known.scores, scores, t - 1),
        )
        # This also drops the NaN of a sketch that breaks down.
        found = choose(cost <= _WORST * start.upper, new, known)

        levels = found.cost * _LEVELS.astype(cost.dtype)
        gaps = levels[:, None] - found.scores[None]
        lower = dual_bound(UNIT * levels, gaps, centred.budget).max()
        gaining = (t < _LEAST_ITERATIONS) | (cost < _PROGRESS * known.cost)
        gaining &= (start.lower < (1 - ROUGH_TOL) * found.cost) & (t < _USUAL_ITERATIONS)
        undecided = ~(found.cost < ceiling) & (jnp.maximum(lower, start.lower) < PROVEN * ceiling)
        going = (gaining & (lower < ceiling)) | (undecided & (t < _MOST_ITERATIONS))

        size = 1 / as_scale(_EXCESS * t.astype(cost.dtype) * matmul(trial, scores))
        move = _descended(now.move, size * scores, budget, going, True)
        return Reply(known=found, move=move, norm=jnp.maximum(cost, start.lower), going=going)

    by_trace = Estimate(
        weights=start.weights,
        cost=start.upper,
        basis=jnp.zeros_like(guess[:, :block]),
        coordinates=jnp.zeros((len(start.weights), block), guess.dtype),
        scores=jnp.zeros_like(centred.squares),
    )
    going = start.lower < jnp.minimum((1 - ROUGH_TOL) * start.upper, ceiling)
    opening = _opening(start, by_trace, going)
    return saddle_point(problem.rows, rule, opening, guess=guess, subsample=subsample)
