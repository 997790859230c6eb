"""Screening: the paper's stopping test over all rows, for a descent that works in a neighbourhood.

A descent that stalls at nu in its neighbourhood may have missed a cheaper probe elsewhere. So unless it
has reached the base case, the paper's probes `y = nu + P_V (x - nu)` are drawn from the whole budget,
and each is bounded from below over all rows. For a probe y, a row x has the score

    |P_V (x - y)|^2 + (l / r) |z|^2 + sum_t |P_t z|^2,    where z is the part of x - nu outside V.

A probe is ruled out once every unit of weight scores `theta / 2`. If one is not, the descent *restarts*
in the neighbourhood of that probe, on the rows that score least. Either it gains there, or it *fails*
and ends with a subspace in which those rows are far apart. The projection onto that is the next `P_t`.

"A spectral cost" in `docs/guarantees.md` shows that no honest probe is ruled out while theta is large.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import history, loops
from jldme._internal.records import choose, record, take
from jldme._numerics import as_scale, matmul, product_error
from jldme._random import as_uniform, quick_split
from jldme._search import base_case
from jldme._search.bounds import Points, as_points, bounds_up_to, scores_for
from jldme._search.neighbourhood import Neighbourhood
from jldme._search.parts import Problem, Solution
from jldme._search.probes import LOCAL, RULED_OUT, are_twins, threshold_for_a_guess
from jldme._search.warm_start import Start
from jldme._weights import cheapest, draw_up_to
from jldme.linalg._operator import project_out

# A probe is given up after so many restarts about it have failed. A test checks that it takes fewer.
MOST_FAILURES = 8
# A failure raises the honest rows' scores too, by about `l sigma^2`. So the probes that are left after
# one need this higher bound, over the cost. Only rows that score less than the second number count for
# them.
_RULED_OUT_LATER, _HIGHEST_LATER = 0.75, 1.0


@record
class Steps:
    """What the loop of DescendCost ends with: a `solution`, and any history of its `log_costs`."""

    solution: Solution
    log_costs: Array | None


# `take_steps(problem, probe, weights)` is that loop.
TakeSteps = Callable[[Problem, Array, Array], Steps]


@record
class Stop(Steps):
    """The same on the rows of a `neighbourhood`, with the best base cost so far."""

    neighbourhood: Neighbourhood
    log_base_cost: Array


@record
class _Restart:
    """Where steps start: a `neighbourhood` with its `budget`, a `probe`, and a unit of `weights`."""

    neighbourhood: Neighbourhood
    budget: Array
    probe: Array
    weights: Array


@record
class _Screening:
    """A descent between two restarts.

    Attributes:
        best: The cheapest stop so far.
        restart: The next one.
        left: Which of that stop's probes are not yet ruled out.
        chosen: The place among those of the probe that the restart is about.
        failures: How many restarts about that probe have failed.
        extra: Each row's `sum_t |P_t z|^2`, over those failures.
        gains: How many starts have gained, the first included.
        starts: How many there have been.
        going: Whether another is needed.
    """

    best: Stop
    restart: _Restart
    left: Array
    chosen: Array
    failures: Array
    extra: Array
    gains: Array
    starts: Array
    going: Array


@record
class _View:
    """All rows about the solution's probe, with lengths over the root of its cost, and the drawn rows.

    Attributes:
        whole: The rows in the whole space.
        inside: The rows in V.
        index: The places of the drawn rows, whose projections are the probes.
        drawn: Which of those places are in use. They come first.
    """

    whole: Points
    inside: Points
    index: Array
    drawn: Array


def _view(keys: Array, problem: Problem, current: Solution) -> _View:
    budget = problem.budget
    offsets = jnp.where(budget[:, None] > 0, problem.X - current.probe[None], 0)
    whole = as_points(offsets, as_scale(jnp.exp(current.log_cost / 2)))
    coordinates = matmul(whole.coordinates, current.basis)
    # Each unit gets as many probes as it would in the first round, so later rounds draw fewer in all.
    index, drawn = draw_up_to(budget, as_uniform(keys, budget.dtype), problem.plan.units)
    inside = Points(coordinates=coordinates, squares=jnp.square(coordinates).sum(-1))
    return _View(whole=whole, inside=inside, index=index, drawn=drawn)


def _with_base_cost(problem: Problem, view: _View, state: _Screening) -> _Screening:
    """The state with the base cost that V proves. If groups are alike, that spares the later rounds."""
    # A remote group's coordinates are rounded, which must not make it look wider than it is.
    rounding = product_error(problem.X) * view.whole.squares
    rows = dataclasses.replace(view.inside, squares=view.inside.squares - rounding)
    probes, count = take(rows, view.index), view.drawn.sum(dtype=jnp.int32)
    proved = base_case.from_subspace(state.best.solution, probes, rows, problem.budget, count)
    best = dataclasses.replace(state.best, log_base_cost=jnp.fmax(state.best.log_base_cost, proved))
    return dataclasses.replace(
        state, best=best, going=~base_case.is_reached(best.solution, best.log_base_cost)
    )


def _with_failure(view: _View, basis: Array, state: _Screening) -> _Screening:
    """The state with the scores that a failed restart adds. Its subspace has this basis."""
    outer = matmul(view.whole.coordinates, project_out(state.best.solution.basis, basis))
    earlier = jnp.where(state.failures > 1, state.extra, 0)
    return dataclasses.replace(state, extra=earlier + jnp.square(outer).sum(-1))


def _with_restart(problem: Problem, key: Array, view: _View, state: _Screening) -> _Screening:
    """The state with new bounds, and with a restart about a probe that they do not rule out, if any."""
    budget, failed = problem.budget, state.failures > 0
    outside = problem.share * jnp.maximum(view.whole.squares - view.inside.squares, 0)
    squares, probes = view.inside.squares + outside, take(view.inside, view.index)
    rows = dataclasses.replace(view.inside, squares=squares + jnp.where(failed, state.extra, 0))

    given_up = are_twins(probes.coordinates, probes.coordinates[state.chosen])
    given_up &= state.failures == MOST_FAILURES
    wanted = jnp.where(
        failed, state.left & ~given_up, view.drawn & (squares[view.index] <= LOCAL**2)
    )
    threshold = jnp.where(failed, _RULED_OUT_LATER, threshold_for_a_guess(state.best.solution))
    known = jnp.where(wanted, 0 * threshold, jnp.inf)
    # A light group can top itself up from any other, and each would need a failure of its own. By
    # Markov's inequality the honest rows need no such help, so after a failure it no longer counts.
    highest = jnp.where(failed, _HIGHEST_LATER, jnp.inf).astype(budget.dtype)
    # A probe that is only worth a guess is ruled out all the same.
    needed = jnp.where(failed, threshold, RULED_OUT)
    new = bounds_up_to(probes, rows, budget, jnp.stack([needed, threshold]), known, highest=highest)
    left = new.bounds < needed

    again = failed & left[state.chosen]
    j = jnp.where(again, state.chosen, new.most_promising(threshold))
    scores = scores_for(take(probes, j), rows, budget)
    # Hostile groups could fill one neighbourhood after another, by scoring a little less than the
    # honest rows. So after a failure, all rows that still count come in a random order.
    shuffled = _HIGHEST_LATER * as_uniform(quick_split(key, len(budget)), budget.dtype)
    scores = jnp.where(again & (scores < _HIGHEST_LATER), shuffled, scores)
    near = Neighbourhood.of_least(scores, problem.plan.neighbours(len(budget)))
    weights = cheapest(near.of(scores), near.of(budget), rough=True)
    # The steps then get no other rows, or they could fail elsewhere and say nothing about these.
    allowed = jnp.where(again & (near.of(scores) >= _HIGHEST_LATER), weights, near.of(budget))
    restart = _Restart(
        neighbourhood=near, budget=allowed, probe=problem.X[view.index[j]], weights=weights
    )
    failures = jnp.where(again, state.failures, 0)
    return dataclasses.replace(
        state,
        restart=restart,
        left=left,
        chosen=j,
        failures=failures,
        going=new.bounds[j] < threshold,
    )


def _screen(problem: Problem, key: Array, last_basis: Array, state: _Screening) -> _Screening:
    """One screening, after steps that ended with that basis. The key draws the best stop's probes."""
    keys = quick_split(key, 1 + MOST_FAILURES + problem.probes)
    view = _view(keys[1 + MOST_FAILURES :], problem, state.best.solution)
    failed = state.failures > 0
    state = loops.update_if(~failed, functools.partial(_with_base_cost, problem), state, view)
    state = loops.update_if(failed, _with_failure, state, view, last_basis)
    own = loops.key_at(keys, state.failures)
    return loops.update_if(state.going, functools.partial(_with_restart, problem), state, own, view)


def screened(key: Array, problem: Problem, start: Start, take_steps: TakeSteps) -> Stop:
    """Take steps from the warm start, and again from each restart, until the best stop passes."""
    plan = problem.plan

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def descend(restart: _Restart, log_base_cost: Array) -> Stop:
        near = restart.neighbourhood
        X, budget = near.of(problem.X), restart.budget
        local = dataclasses.replace(problem, X=X, budget=budget, log_base_cost=log_base_cost)
        steps = take_steps(local, restart.probe, restart.weights)
        return Stop(**vars(steps), neighbourhood=near, log_base_cost=log_base_cost)

    near = start.neighbourhood
    first = _Restart(
        neighbourhood=near, budget=near.of(problem.budget), probe=start.probe, weights=start.weights
    )
    log_base_cost = base_case.known(problem)
    if not plan.screens:
        return descend(first, log_base_cost)
    keys, most_starts = quick_split(key, plan.steps + 1), plan.steps * plan.probes * MOST_FAILURES

    def descend_and_screen(state: _Screening) -> _Screening:
        new = descend(state.restart, state.best.log_base_cost)
        ceiling = state.best.solution.log_cost + problem.log_progress
        gained = (state.starts == 0) | (new.solution.log_cost < ceiling)
        # Of a restart, the history keeps only the last cost.
        later = history.appended(state.best.log_costs, gained, new.solution.log_cost)
        new = dataclasses.replace(new, log_costs=choose(state.starts == 0, new.log_costs, later))
        best, gains = choose(gained, new, state.best), state.gains + gained.astype(jnp.int32)
        # Without a V the cost is a trace. The solver leaves it at that only if it is `O(l sigma^2)`.
        passes = best.solution.whole | base_case.is_reached(best.solution, best.log_base_cost)
        state = dataclasses.replace(
            state,
            best=best,
            failures=jnp.where(gained, 0, state.failures + 1),
            gains=gains,
            starts=state.starts + 1,
            going=~passes & (gains <= plan.steps) & (state.starts < most_starts),
        )
        screen, own = functools.partial(_screen, problem), loops.key_at(keys, gains)
        return loops.update_if(state.going, screen, state, own, new.solution.basis)

    log_base_cost = jnp.fmax(log_base_cost, base_case.from_warm_start(problem, start.probes))
    zero, no_stop = jnp.int32(0), loops.zeros_like_result(descend, first, log_base_cost)
    before_any_step = _Screening(
        best=dataclasses.replace(no_stop, log_base_cost=log_base_cost),
        restart=first,
        left=jnp.zeros(plan.probes, bool),
        chosen=zero,
        failures=zero,
        extra=jnp.zeros_like(problem.budget),
        gains=zero,
        starts=zero,
        going=jnp.array(True),
    )
    return loops.while_loop(lambda state: state.going, descend_and_screen, before_any_step).best
