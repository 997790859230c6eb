"""Rules for the choice of the next probe.

The paper projects p random rows onto V, and solves the cost of each. By its lemma "Unsanitized Tuple
Implies Success in Descending Cost", an honest one among them is much cheaper than the present probe,
unless the descent may stop. So a rule may skip a probe only if it has a lower bound on that probe's
cost. `docs/guarantees.md` says why each rule is safe.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import choose, record, take
from jldme._numerics import HORIZON, as_scale, matmul, norm, weighted_mean
from jldme._random import as_uniform, quick_split, quick_uniform
from jldme._search.bounds import Points, bounds_up_to, scores_for
from jldme._search.parts import REMOTE, CostRule, Problem, Solution
from jldme._weights import cheapest, draw, nearest_unit
from jldme.sdp._centred import SharedRows

# The paper's test: a probe is ruled out once its bound is this part of the present cost theta.
RULED_OUT = 0.5
# An honest probe's bound is about this many times `l sigma^2`: once each from its own noise, that of its
# neighbours, and the share outside V. A guess is tried if some bound is below this multiple of the
# weights' largest variance.
_NOISE = 3.0
# The median squared length is about theta or less, so rows beyond this multiple are seldom removed.
_REMOVABLE = 3.0
# Only probes within this many `sqrt(theta)` of the present one count. Removal stays within 3, so it
# spares the honest rows of a probe that is farther.
LOCAL = 6.0
# A solve that fails has proved a cost of `theta / 9`. By the triangle inequality, a probe within
# `sqrt(theta) / 12` of that one costs at least `theta / 16`, and needs no solve of its own.
_TWIN = 1 / 12
# Probes are solved up to so many at a time. More would gain little, and wait longer for each other.
_BATCH = 12


@record
class _Cheapest:
    """The `best` solution so far, the `log_ceiling` that another must beat, and a `probe` that may."""

    best: Solution
    log_ceiling: Array
    probe: Array
    promising: Array


def _by_estimate(problem: Problem, current: Solution, rows: Array) -> Array:
    """These rows, in the order of their projections' trace costs in V."""
    points = Points(coordinates=current.coordinates, squares=current.squares)

    def estimate(row: Array) -> Array:
        scores = scores_for(take(points, row), points, problem.budget) - current.outside[row]
        return nearest_unit(jnp.sqrt(jnp.maximum(scores, 0)), problem.budget)[1]

    return rows[jnp.argsort(loops.map_in_batches(estimate, rows, len(problem.X)))]


def cheapest_probe(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The paper's rule: solve the projections of many random rows, and keep the cheapest.

    The most promising probe is solved first. The others need then only be compared with it. They go to
    the cost rule in batches, by `jax.vmap`, so that they share each product with X. One that wins there
    is solved again on its own. The first step of a descent solves only the warm start.

    Args:
        key, problem, current, cost: As for a `ProbeRule`.

    Returns:
        The cheapest `Solution`, or the current one if no probe gains.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.certified_cost, choose_probe=stages.cheapest_probe)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    batches = math.ceil(problem.probes / _BATCH)
    size = math.ceil(problem.probes / batches)
    draw_key, solver_key = jax.random.split(key)
    keys = jax.random.split(solver_key, (batches + 1, size + 1))
    rows = draw(
        problem.budget, quick_uniform(draw_key, (1 + batches * size,), problem.budget.dtype)
    )
    rows = _by_estimate(problem, current, rows)
    scale = as_scale(jnp.exp(current.log_cost / 2))
    shared = SharedRows.about(problem.X, problem.budget, current.probe, scale)
    together, first = dataclasses.replace(problem, shared=shared), current.log_cost == jnp.inf

    def solve_alone(key: Array, state: _Cheapest) -> _Cheapest:
        new = cost(key, problem, state.probe, state.log_ceiling)
        cheaper = dataclasses.replace(state, best=new, log_ceiling=new.log_cost)
        return choose(new.log_cost < state.log_ceiling, cheaper, state)

    def solve_batch(keys: Array, rows: Array, state: _Cheapest) -> _Cheapest:
        probes = jax.vmap(current.project)(problem.X[rows])
        found = jax.vmap(cost, (0, None, 0, None))(keys, together, probes, state.log_ceiling)
        j = jnp.nanargmin(found.log_cost)
        return dataclasses.replace(
            state, probe=probes[j], promising=found.log_cost[j] < state.log_ceiling
        )

    def advance(i: Array, state: _Cheapest) -> _Cheapest:
        state = loops.update_if(state.promising, solve_alone, state, loops.key_at(keys, (i, 0)))
        batch = loops.key_at(keys, i)[1:], rows[1:].reshape(batches, size)[i]
        return loops.update_if(i < last, solve_batch, state, *batch)

    last = jnp.where(first, 0, batches).astype(jnp.int32)
    start = _Cheapest(
        best=current,
        log_ceiling=current.log_cost + problem.log_progress,
        probe=jnp.where(first, current.probe, current.project(problem.X[rows[0]])),
        promising=current.log_cost > -jnp.inf,
    )
    return loops.fori_loop(jnp.int32(0), last + 1, advance, start).best


def probe_at_mean(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """The mean of the present weights.

    It rules out no other probe. That is safe on the fast route, which tests every stop against all rows,
    and on the others only where `ceil(2 / alpha) >= 0.75 d`.

    Args:
        key, problem, current, cost: As for a `ProbeRule`.

    Returns:
        The `Solution` there, or the current one if the mean is too near its probe for a gain.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.trace_cost, choose_probe=stages.probe_at_mean)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    mean = weighted_mean(problem.X, current.weights)
    # At their mean, the present weights cost at least `theta - |mean - nu|^2`. If a solver has chosen
    # them and that is no gain, the cost rule is told to give up at once.
    saving = jnp.exp(2 * jnp.log(norm(mean - current.probe)) - current.log_cost)
    promising = current.whole | (saving > 1 - math.exp(problem.log_progress))
    ceiling = jnp.where(promising, current.log_cost + problem.log_progress, -jnp.inf)
    return choose(promising, cost(key, problem, mean, ceiling), current)


def _extra_squares(current: Solution, failed: Solution, row: Array) -> Array:
    """What a failed solve, at the projection y of that row, adds to every row's score.

    Its scores are `|x - y|_M^2` for some M in the Fantope. Split `x - y` into its parts in V and
    outside. By the triangle inequality, the outer part has an M-norm of at least
    `|x - y|_M - |P_V (x - y)|`. That part is the same for every probe in `nu + V`. The result is its
    square, over the present cost.
    """
    ratio = jnp.exp(jnp.minimum(failed.log_cost - current.log_cost, math.log(REMOTE)) / 2)
    inside = jnp.square(current.coordinates - current.coordinates[row][None]).sum(-1)
    beyond = jnp.clip(ratio * jnp.sqrt(failed.scores) - jnp.sqrt(inside), 0, HORIZON)
    return jnp.where(beyond > 0, jnp.square(beyond), 0)


@record
class _Step:
    """The search for a cheaper probe. Its first solve is the guess, and the others are drawn probes.

    Attributes:
        found: The latest solution.
        index: The drawn rows, whose projections are the probes.
        bounds: The best bound on each, over the present cost; infinite once it is solved.
        row: The row whose projection is solved next, or was solved last.
        guess: The weights whose mean is the guess.
        keys: For the next solve, and for the next draw.
        solves: How many there have been.
        going: Whether another is needed.
    """

    found: Solution
    index: Array
    bounds: Array
    row: Array
    guess: Array
    keys: Array
    solves: Array
    going: Array


def _drawn(problem: Problem, current: Solution, state: _Step) -> _Step:
    """The state with fresh keys. Before the first solve, it also gets its rows, drawn by budget."""
    keys = quick_split(loops.key_at(state.keys, 1), 2 + len(state.index))
    local = jnp.where(current.squares - current.outside <= LOCAL**2, problem.budget, 0)
    index = jnp.where(
        state.solves == 0, draw(local, as_uniform(keys[2:], local.dtype)), state.index
    )
    return dataclasses.replace(state, index=index, keys=keys[:2])


def widest_variance(current: Solution) -> Array:
    """Of the weight that may be removed: its largest variance along a basis vector, over the cost."""
    weights = jnp.where(current.squares <= _REMOVABLE, current.weights, 0)
    return matmul(weights, jnp.square(current.coordinates)).max(initial=0)


def threshold_for_a_guess(current: Solution) -> Array:
    """The bound, over the present cost, below which the mean about a probe may be much cheaper."""
    return jnp.maximum(_NOISE * widest_variance(current), RULED_OUT)


def are_twins(points: Array, point: Array) -> Array:
    """Which probes are so near to this one that a failure there counts for them too."""
    return jnp.square(points - point[None]).sum(-1) <= _TWIN**2


def _screened(problem: Problem, current: Solution, state: _Step) -> _Step:
    """Bound the probes' costs over the whole budget, and choose one that is left for the next solve.

    For a probe y, a row scores `|P_V (x - y)|^2` plus what it is known to add outside V.
    """
    state = _drawn(problem, current, state)
    points = current.coordinates[state.index]
    threshold = jnp.where(state.solves == 0, threshold_for_a_guess(current), RULED_OUT)
    # From the second solve on, the last solution is that of the projection of `state.row`.
    solved_a_probe = state.solves > 1
    extra = jnp.where(solved_a_probe, _extra_squares(current, state.found, state.row), 0)
    probes = Points(coordinates=points, squares=jnp.square(points).sum(-1))
    rows = Points(coordinates=current.coordinates, squares=current.squares + extra)
    solved = solved_a_probe & are_twins(points, current.coordinates[state.row])
    new = bounds_up_to(
        probes, rows, problem.budget, threshold, jnp.where(solved, jnp.inf, state.bounds)
    )

    # The guess is the mean of the unit of weight that scores least for the chosen probe.
    j = new.most_promising(threshold)
    guess = cheapest(scores_for(take(probes, j), rows, problem.budget), problem.budget, rough=True)
    return dataclasses.replace(
        state, bounds=new.bounds, row=state.index[j], guess=guess, going=new.bounds[j] < threshold
    )


def probe_by_bounds(key: Array, problem: Problem, current: Solution, cost: CostRule) -> Solution:
    """Solve those of the paper's probes that no lower bound rules out, until one gains enough.

    A probe whose bound is half the present cost is skipped. The first solve is of an extra probe, the
    mean of the weight about the most promising one, which is less noisy. If that fails it rules out
    nothing. Where V is the whole space it is the only solve.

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
    count, whole = problem.probes, current.whole
    ceiling = current.log_cost + problem.log_progress

    def solve(state: _Step) -> _Step:
        mean = weighted_mean(problem.X, state.guess)
        probe = jnp.where(state.solves == 0, mean, current.project(problem.X[state.row]))
        found = cost(loops.key_at(state.keys, 0), problem, probe, ceiling)
        going = ~(found.log_cost < ceiling) & ~whole & (state.solves < count)
        return dataclasses.replace(state, found=found, solves=state.solves + 1, going=going)

    def screen_and_solve(state: _Step) -> _Step:
        state = loops.update_if(~whole, functools.partial(_screened, problem), state, current)
        return loops.update_if(state.going, solve, state)

    start = _Step(
        found=current,
        bounds=jnp.zeros(count, ceiling.dtype),
        row=jnp.int32(0),
        guess=current.weights,
        # Only one of the two is ever used.
        keys=jnp.stack([key, jax.random.clone(key)]),
        index=jnp.zeros(count, jnp.int32),
        solves=jnp.int32(0),
        going=current.log_cost > -jnp.inf,
    )
    return loops.while_loop(lambda state: state.going, screen_and_solve, start).found
