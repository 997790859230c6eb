"""Rules for the choice of the next probe. `docs/guarantees.md` says why each is safe."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._numerics import matmul, norm, weighted_mean
from jldme._record import map_in_batches, record, update_if, when
from jldme._weights import as_uniform, cheapest, draw, least_score
from jldme.stages._parts import REMOTE, CostRule, Problem, Solution

# The paper's test: a probe is ruled out once its bound is this part of the present cost.
_BAR = 0.5
# An honest probe's bound is about this many times `rank sigma^2`, from its noise, its neighbours'
# and the flat part. So weights with a larger variance in one direction are worth a guess.
_NOISE = 3.0
# Removal stays within 3 roots of the cost. An honest probe beyond this many is safe from it.
_LOCAL = 6.0
# A solve proves a root cost of 1/3. So a probe within this of it has one of 1/4, and needs none.
_TWIN = 1 / 12
# The search for a bound's best level starts here, in bars, and moves by these powers of two.
_FIRST_LEVEL, _FIRST_STRIDE, _LAST_STRIDE = 1.5, 8.0, 1 / 16


def probe_at_mean(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The mean of the present weights. For a trace, the warm start has ruled out the other rows."""
    mean = weighted_mean(problem.X, current.weights)
    return cost(key, problem, mean, current.log_cost + problem.log_progress)


@record
class _Level:
    """A `level`, the `stride` to the next, and the best `bound` from those tried."""

    level: Array
    stride: Array
    bound: Array


def _bound(scores: Array, budget: Array, bar: Array) -> Array:
    """A bound on the least total score of a unit of weight: either above the bar, or tight."""

    def bisect(state: _Level) -> _Level:
        short = jnp.where(scores < state.level, budget, 0).sum() < 1
        return _Level(
            level=state.level * jnp.exp2(jnp.where(short, state.stride, -state.stride)),
            stride=state.stride / 2,
            bound=jnp.maximum(state.bound, least_score(scores, budget, state.level)),
        )

    start = _Level(
        level=_FIRST_LEVEL * bar, stride=jnp.full_like(bar, _FIRST_STRIDE), bound=0 * bar
    )
    return _loops.while_loop(
        lambda state: (state.bound < bar) & (state.stride >= _LAST_STRIDE), bisect, start
    ).bound


def _scores(current: Solution, squares: Array, row: Array) -> Array:
    """From the rows' `squares` about the present probe to those about one row's projection."""
    point = current.coordinates[row]
    return squares - 2 * matmul(current.coordinates, point) + matmul(point, point)


def _surcharge(current: Solution, failed: Solution, row: Array) -> Array:
    """What the solve at one row's projection proves about every row's length outside V."""
    ratio = jnp.exp(jnp.minimum(failed.log_cost - current.log_cost, math.log(REMOTE)) / 2)
    inside = jnp.square(current.coordinates - current.coordinates[row][None]).sum(-1)
    beyond = jnp.clip(ratio * jnp.sqrt(failed.scores) - jnp.sqrt(inside), 0, REMOTE**0.5)
    return jnp.where(beyond > 0, jnp.square(beyond), 0)


@record
class _Contest:
    """The search for a cheaper probe.

    Attributes:
        found: The latest solution.
        index: The rows whose projections are the probes.
        bounds: The best bound on each, over the present cost; infinite once solved.
        row: The row whose projection is next, or was solved last.
        about: The weights whose mean is the first guess.
        keys: For the next solve, and for the next screening.
        tries: The number of solves so far.
        going: Whether another is needed.
    """

    found: Solution
    index: Array
    bounds: Array
    row: Array
    about: Array
    keys: Array
    tries: Array
    going: Array


def _screened(problem: Problem, current: Solution, state: _Contest) -> _Contest:
    """Draw rows near the present probe in V, and bound their costs over the whole budget."""
    budget, squares, guessing = problem.budget, current.squares, state.tries == 0
    keys = jax.random.split(jax.random.clone(state.keys)[1], 2 + len(state.index))
    local = jnp.where(squares - current.outside <= _LOCAL**2, budget, 0)
    index = jnp.where(guessing, draw(local, as_uniform(keys[2:], budget.dtype)), state.index)
    widest = matmul(current.weights, jnp.square(current.coordinates)).max(initial=0)
    bar = jnp.where(guessing, jnp.maximum(_NOISE * widest, _BAR), _BAR)
    solved = state.tries > 1
    squares += jnp.where(solved, _surcharge(current, state.found, state.row), 0)
    bounds = map_in_batches(
        lambda row: _bound(_scores(current, squares, row), budget, bar), index, len(budget)
    )
    twins = norm(current.coordinates[index] - current.coordinates[state.row][None]) <= _TWIN
    bounds = jnp.where(solved & twins, jnp.inf, jnp.fmax(bounds, state.bounds))
    row, going = index[bounds.argmin()], bounds.min() < bar

    def neighbours(row: Array) -> Array:
        return cheapest(jnp.maximum(_scores(current, squares, row), 0), budget, rough=True)

    about = when(going & guessing, neighbours, row, state.about)
    return dataclasses.replace(
        state, bounds=bounds, row=row, about=about, index=index, keys=keys[:2], going=going
    )


def probe_by_bounds(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The first clear gain among the paper's probes, of which only a bound or a solve rules one out.

    The first try is a guess that rules out nothing: the mean of the weight about the most promising
    probe, which is less noisy than the probe itself. Where V is the whole space it is the only one.
    """
    count, ceiling, whole = (
        problem._plan.probes,
        current.log_cost + problem.log_progress,
        current.whole,
    )

    def solve(state: _Contest) -> _Contest:
        mean = weighted_mean(problem.X, state.about)
        probe = jnp.where(state.tries == 0, mean, current.project(problem.X[state.row]))
        found = cost(jax.random.clone(state.keys)[0], problem, probe, ceiling)
        going = ~(found.log_cost < ceiling) & ~whole & (state.tries < count)
        return dataclasses.replace(state, found=found, tries=state.tries + 1, going=going)

    def turn(state: _Contest) -> _Contest:
        state = update_if(~whole, lambda s: _screened(problem, current, s), state)
        return update_if(state.going, solve, state)

    start = _Contest(
        found=current,
        bounds=jnp.zeros(count, ceiling.dtype),
        row=jnp.int32(0),
        about=current.weights,
        # Only one of the two is ever used.
        keys=jnp.stack([key, jax.random.clone(key)]),
        index=jnp.zeros(count, jnp.int32),
        tries=jnp.int32(0),
        going=current.log_cost > -jnp.inf,
    )
    return _loops.while_loop(lambda state: state.going, turn, start).found
