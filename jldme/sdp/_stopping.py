"""When the saddle point's game ends: once certified bounds meet, or once a descent knows enough."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._internal.records import choose, record
from jldme._numerics import as_scale, divide, matmul
from jldme._weights import UNIT, cheapest, compact, dual_bound
from jldme.linalg._bounds import leading_sum
from jldme.sdp._centred import Bracket, CostProblem
from jldme.sdp._saddle import Iteration, Verdict, affordable, saddle_point
from jldme.sdp._step import Step, adapt, blend, first_step

# A descent compares costs that differ by a factor of two, so this gap is narrow enough.
ROUGH_TOL = 0.25
# A probe that stays above its ceiling is played on until its cost is proven to be this part of it.
PROVEN = 1 / 8
# The first steps only find the subspace. After those, a step must cut the cost to this part.
_LEAST_ITERATIONS, _USUAL_ITERATIONS, _PROGRESS = 3, 5, 0.9
# That proof is given up after this many steps. A test checks that it comes sooner.
_MOST_ITERATIONS = 64
# The proof is the dual of the cheapest unit of scores, at these multiples of the cost.
_LEVELS = 2.0 ** np.array([-2.5, -2, -1.5, -1, 0, 1, 3, 6, 9])
# Weights that cost this many times the nearest rows' trace have gone astray, and are not kept.
_ASTRAY = 2.0
# In step t, a row that scores t times this part above the average loses all its weight.
_EXCESS = 0.25
# Offsets that advance by the golden ratio draw different rows in every step.
_GOLDEN = (5**0.5 - 1) / 2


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
    """Narrow the bracket until `lower >= (1 - tol) upper`."""
    k, kernel, budget = problem.k, problem.kernel, affordable(problem, start)
    guess_key, game_key, bound_key = jax.random.split(key, 3)

    def wide(bracket: Bracket) -> Array:
        return (bracket.lower < (1 - tol) * bracket.upper) & (bracket.iterations < max_iterations)

    def judge(known: _Certified, now: Iteration) -> Verdict[_Certified]:
        last, scores = known.bracket, blend(known.scores, now.scores, now.t)
        lower = jnp.maximum(last.lower, matmul(cheapest(scores, budget), scores))
        wanted = (lower >= (1 - tol) * now.estimate) | (now.t == max_iterations)
        own = jax.random.fold_in(bound_key, now.t)
        upper = kernel.certify(own, now.gain, k, now.projection, wanted) / now.heat
        weights, upper = choose(upper < last.upper, (now.trial, upper), (last.weights, last.upper))
        bracket = Bracket(weights=weights, upper=upper, lower=lower, iterations=now.t)
        step = adapt(known.step, divide(now.move - known.move, jnp.sqrt(budget)))
        cost = jnp.maximum(now.estimate, lower)
        known = _Certified(bracket=bracket, scores=scores, step=step, move=now.move)
        stride = step.size / as_scale(cost)
        return Verdict(known=known, cost=cost, stride=stride, going=wide(bracket))

    flat = problem.centred.squares * (jnp.asarray(k, budget.dtype) / kernel.dim)
    known = _Certified(bracket=start, scores=flat, step=first_step(budget), move=start.weights)
    guess = kernel.first_guess(guess_key, budget.dtype)
    return saddle_point(
        problem, start, judge, known, going=wide(start), guess=guess, key=game_key
    ).bracket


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

    def thin(t: Array, weights: Array) -> tuple[Array, Array]:
        return compact((offset + _GOLDEN * t.astype(offset.dtype)) % 1, weights, support)

    def judge(known: Estimate, now: Iteration) -> Verdict[Estimate]:
        t, trial = now.t, now.trial
        # Rows that were not drawn count too, so that a light and remote one cannot hide.
        trace, score = matmul(trial, centred.squares), matmul(trial, now.scores)
        inside = leading_sum(matmul(trial, jnp.square(now.coordinates)), problem.k)
        cost = jnp.maximum(now.estimate, jnp.maximum(inside, share * trace))
        new = Estimate(
            weights=trial,
            cost=cost,
            basis=now.projection.gains.vectors,
            coordinates=now.coordinates,
            scores=blend(known.scores, now.scores, t - 1),
        )
        # This also drops the NaN of a sketch that breaks down.
        found = choose(cost <= _ASTRAY * start.upper, new, known)

        gaining = (t < _LEAST_ITERATIONS) | (cost < _PROGRESS * known.cost)
        gaining &= (start.lower < (1 - ROUGH_TOL) * found.cost) & (t < _USUAL_ITERATIONS)
        levels = found.cost * _LEVELS.astype(cost.dtype)
        lower = dual_bound(
            UNIT * levels, levels[:, None] - found.scores[None], centred.budget
        ).max()
        undecided = ~(found.cost < ceiling) & (jnp.maximum(lower, start.lower) < PROVEN * ceiling)
        return Verdict(
            known=found,
            cost=jnp.maximum(cost, start.lower),
            stride=1 / as_scale(_EXCESS * t.astype(cost.dtype) * score),
            going=(gaining & (lower < ceiling)) | (undecided & (t < _MOST_ITERATIONS)),
        )

    by_trace = Estimate(
        weights=start.weights,
        cost=start.upper,
        basis=jnp.zeros_like(guess[:, :block]),
        coordinates=jnp.zeros((len(start.weights), block), guess.dtype),
        scores=jnp.zeros_like(centred.squares),
    )
    going = start.lower < jnp.minimum((1 - ROUGH_TOL) * start.upper, ceiling)
    return saddle_point(problem, start, judge, by_trace, going=going, guess=guess, thin=thin)
