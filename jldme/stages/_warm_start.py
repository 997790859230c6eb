"""WarmStart: a probe whose trace cost is nearly the least among some random rows.

A trace cost only rises as weight is removed. So the rows are drawn once for the whole search, each
keeps a lower bound, and only the one whose bound is least needs a fresh look.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme import _loops
from jldme._numerics import as_unit, matmul, norm, product_error
from jldme._record import map_in_batches, record, zeros_like_result
from jldme._weights import draw, least_score, quantile
from jldme.stages._costs import distances, nearest_unit
from jldme.stages._parts import Problem, Solution

# Rows that hold m units of budget get no probe with probability at most exp(-8 m).
PROBES_PER_UNIT = 8
# A probe wins if the root of its cost is within this factor of every bound.
_NEAR_ENOUGH = 1.1
# A spent row stops being a probe if it lies within this many roots of the cost from a core.
_BESIDE = 4.0
# Clipping at this many times the probes' usual distance keeps squares finite.
_HORIZON = 1e12
# Products with fewer probes at once would spend their time on reading the rows.
_BATCH = 64


@record
class Pool:
    """The probes of a search.

    Attributes:
        index: Their places among the rows.
        budget: What those rows had at first.
        bounds: Lower bounds on the roots of their trace costs; infinite for one that has left.
    """

    index: Array
    budget: Array
    bounds: Array


@record
class Start:
    """The cheapest probe that was looked at.

    Attributes:
        sight: The places of the rows nearest to it, or `None` for all rows.
        solution: Its trace cost on those rows.
        pool: The probes, with what the looks have shown.
    """

    sight: Array | None
    solution: Solution
    pool: Pool


def _first_bounds(problem: Problem, index: Array) -> Array:
    """Bounds for all probes from matrix products. Clipping and rounding only lower them."""
    offsets = jnp.where(problem.budget[:, None] > 0, problem.X - problem.X[index[:1]], 0)
    sizes = jnp.abs(offsets[index]).max(-1)
    scale = as_unit(quantile(sizes, jnp.ones_like(sizes), len(sizes) / 2, rough=True))
    rows = jnp.clip(offsets / scale, -_HORIZON, _HORIZON)
    squares = jnp.square(rows).sum(-1) * (1 - product_error(rows))
    probes, own = rows[index], squares[index]

    def bound(j: Array) -> Array:
        # The other probes only suggest where a unit of weight ends. Any level gives a bound.
        others = own[j] - lax.top_k(2 * matmul(probes, probes[j]) - own, PROBES_PER_UNIT)[0]
        scores = own[j] + squares - 2 * matmul(rows, probes[j])
        return least_score(scores, problem.budget, others[-1])

    costs = map_in_batches(bound, jnp.arange(len(index)), len(rows), _BATCH)
    return scale * jnp.sqrt(jnp.maximum(costs, 0))


def draw_pool(key: Array, problem: Problem) -> Pool:
    count = PROBES_PER_UNIT * problem._plan.units
    index = draw(problem.budget, jax.random.uniform(key, (count,), problem.X.dtype))
    return Pool(index=index, budget=problem.budget[index], bounds=_first_bounds(problem, index))


@record
class _Looking:
    """The last `start` that was looked at, whether it `wins`, and the number of `looks`."""

    start: Start
    wins: Array
    looks: Array


def warm_start(pool: Pool, problem: Problem, in_sight: int | None) -> Start:
    """Look at probes until one wins. The nearest `in_sight` rows must hold a unit of budget."""

    def look(pool: Pool) -> Start:
        j = pool.bounds.argmin()
        probe = problem.X[pool.index[j]]
        lengths = distances(problem, probe)
        sight = None if in_sight is None else lax.top_k(-lengths, in_sight)[1]
        seen = slice(None) if sight is None else sight
        solution = nearest_unit(probe, lengths[seen], problem.budget[seen])
        # The root of a cost changes no faster than the probe moves.
        bounds = jnp.exp(solution.log_cost / 2) - norm(problem.X[pool.index] - probe[None])
        pool = dataclasses.replace(pool, bounds=jnp.fmax(pool.bounds, bounds))
        return Start(sight=sight, solution=solution, pool=pool)

    def step(state: _Looking) -> _Looking:
        start = look(state.start.pool)
        wins = jnp.exp(start.solution.log_cost / 2) / _NEAR_ENOUGH <= start.pool.bounds.min()
        return _Looking(start=start, wins=wins, looks=state.looks + 1)

    blank = dataclasses.replace(zeros_like_result(look, pool), pool=pool)
    state = _Looking(start=blank, wins=jnp.array(False), looks=jnp.int32(0))
    return _loops.while_loop(lambda s: ~s.wins & (s.looks <= len(pool.index)), step, state).start


def without_spent(start: Start, problem: Problem, core: Array) -> Pool:
    """The pool after a round. An honest probe leaves it only beside a core, which then serves."""
    pool, root = start.pool, jnp.exp(start.solution.log_cost / 2)
    spent = problem.budget[pool.index] <= pool.budget / 2
    beside = norm(problem.X[pool.index] - core[None]) / _BESIDE <= root
    return dataclasses.replace(pool, bounds=jnp.where(spent & beside, jnp.inf, pool.bounds))
