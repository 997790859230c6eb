"""Rules for the choice of the next probe. `docs/guarantees.md` says why each is safe."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import choose, record
from jldme._numerics import matmul, weighted_mean
from jldme._search.bounds import Points, bounds_up_to
from jldme._search.parts import REMOTE, CostRule, Problem, Solution
from jldme._weights import as_uniform, draw, quick_split

# The paper's test: a probe is ruled out once its bound is this part of the present cost.
_BAR = 0.5
# An honest probe's bound is about this many times `rank sigma^2`, from its noise, its neighbours'
# and the flat part. So weights with a larger variance in one direction are worth a guess.
_NOISE = 3.0
# Removal stays within 3 roots of the cost. An honest probe beyond this many is safe from it.
_LOCAL = 6.0
# A solve proves a root cost of 1/3. So a probe within this of it has one of 1/4, and needs none.
_TWIN = 1 / 12
# A bisected level errs by less than this factor.
_LEVEL_ERROR = 1.1


def cheapest_probe(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The paper's rule: solve the projections of many random rows, and keep the cheapest.

    The first step of a descent has no V, so it solves the rows themselves, as WarmStart does.

    Args:
        key, problem, current, cost: As for a `ProbeRule`.

    Returns:
        The cheapest `Solution`, which may be the current one.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.certified_cost, choose_probe=stages.cheapest_probe)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    keys = jax.random.split(key, (2, problem.plan.probes))
    rows = draw(problem.budget, as_uniform(keys[0], problem.budget.dtype))

    def solve(j: Array, best: Solution) -> Solution:
        ceiling = jnp.minimum(best.log_cost, current.log_cost + problem.log_progress)
        new = cost(
            loops.key_at(keys, (1, j)), problem, current.project(problem.X[rows[j]]), ceiling
        )
        return choose(new.log_cost < best.log_cost, new, best)

    return loops.fori_loop(0, len(rows), solve, current)


def probe_at_mean(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The mean of the present weights.

    This is safe only for a trace, where the warm start has ruled out the other rows.

    Args:
        key, problem, current, cost: As for a `ProbeRule`.

    Returns:
        The `Solution` there.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.trace_cost, choose_probe=stages.probe_at_mean)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    mean = weighted_mean(problem.X, current.weights)
    return cost(key, problem, mean, current.log_cost + problem.log_progress)


def _extra_squares(current: Solution, failed: Solution, row: Array) -> Array:
    """What the solve at one row's projection proves about every row's length outside V."""
    ratio = jnp.exp(jnp.minimum(failed.log_cost - current.log_cost, math.log(REMOTE)) / 2)
    inside = jnp.square(current.coordinates - current.coordinates[row][None]).sum(-1)
    beyond = jnp.clip(ratio * jnp.sqrt(failed.scores) - jnp.sqrt(inside), 0, REMOTE**0.5)
    return jnp.where(beyond > 0, jnp.square(beyond), 0)


@record
class _Step:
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


def _screened(problem: Problem, current: Solution, state: _Step) -> _Step:
    """Draw rows near the present probe in V, and bound their costs over the whole budget."""
    budget, squares, guessing = problem.budget, current.squares, state.tries == 0
    keys = quick_split(loops.key_at(state.keys, 1), 2 + len(state.index))
    local = jnp.where(squares - current.outside <= _LOCAL**2, budget, 0)
    index = jnp.where(guessing, draw(local, as_uniform(keys[2:], budget.dtype)), state.index)
    widest = matmul(current.weights, jnp.square(current.coordinates)).max(initial=0)
    bar = jnp.where(guessing, jnp.maximum(_NOISE * widest, _BAR), _BAR)
    solved = state.tries > 1
    points = current.coordinates[index]
    extra = jnp.where(solved, _extra_squares(current, state.found, state.row), 0)
    probes = Points(coordinates=points, squares=jnp.square(points).sum(-1))
    rows = Points(coordinates=current.coordinates, squares=squares + extra)
    new = bounds_up_to(probes, rows, budget, bar)
    twins = jnp.square(points - current.coordinates[state.row][None]).sum(-1) <= _TWIN**2
    bounds = jnp.where(solved & twins, jnp.inf, jnp.fmax(new.bounds, state.bounds))
    j = bounds.argmin()
    row, going = index[j], bounds[j] < bar
    scores = rows.squares - 2 * matmul(rows.coordinates, points[j]) + probes.squares[j]
    about = jnp.where(scores <= jnp.maximum(_LEVEL_ERROR * new.levels[j], scores[row]), budget, 0)
    return dataclasses.replace(
        state, bounds=bounds, row=row, about=about, index=index, keys=keys[:2], going=going
    )


def probe_by_bounds(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The first clear gain among the paper's probes, of which only a bound or a solve rules one out.

    The first try is a guess that rules out nothing: the mean of the weight about the most promising
    probe, which is less noisy than the probe itself. Where V is the whole space it is the only one.

    Args:
        key, problem, current, cost: As for a `ProbeRule`.

    Returns:
        The first `Solution` that gains, or else one that does not.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.rough_cost, choose_probe=stages.probe_by_bounds)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    count, whole = problem.plan.probes, current.whole
    ceiling = current.log_cost + problem.log_progress

    def solve(state: _Step) -> _Step:
        mean = weighted_mean(problem.X, state.about)
        probe = jnp.where(state.tries == 0, mean, current.project(problem.X[state.row]))
        found = cost(loops.key_at(state.keys, 0), problem, probe, ceiling)
        going = ~(found.log_cost < ceiling) & ~whole & (state.tries < count)
        return dataclasses.replace(state, found=found, tries=state.tries + 1, going=going)

    def turn(state: _Step) -> _Step:
        state = loops.update_if(~whole, functools.partial(_screened, problem), state, current)
        return loops.update_if(state.going, solve, state)

    start = _Step(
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
    return loops.while_loop(lambda state: state.going, turn, start).found
