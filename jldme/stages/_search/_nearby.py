"""DescendCost where the rank nears d, so that the cost is a trace: a round's work is then local.

A probe's trace cost is set by its nearest unit of weight, and only rises as weight is removed. So
the probes are drawn once, and an old cost is a lower bound that needs a fresh look only when it is
the least. A spectral cost has no such shortcut: hostile rows may lie nearer to every inlier than
the other inliers do.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme import _loops
from jldme._numerics import as_unit, matmul, norm
from jldme._record import map_in_batches, record, when
from jldme._rows._frame import centre
from jldme._weights import quantile, spaced_sample
from jldme.stages._plan import UNIT, Plan

# For each unit of budget. The inliers hold two units, so they get no probe with probability
# exp(-8), and less than a unit's worth of witnesses with probability below 0.003.
_PROBES, _WITNESSES = 4, 16
_SPACING = _WITNESSES // _PROBES
# The length that keeps a product's squares finite, and its rounding in epsilons.
_HORIZON, _ROUNDING = 1e12, 32
# A probe wins if no other can cost less than this part of its cost, as a length.
_NEAR_ENOUGH = 0.95
# A descent sees the rows of this many units about its probe, and no fewer rows than the second.
_UNITS_IN_SIGHT, _FEWEST_IN_SIGHT = 3, 32
# Moves to the mean of the nearest unit. Each lowers the cost, and the first does nearly all of that.
_MOVES = 3


@record
class Pool:
    """Rows drawn by budget once for the whole search. Every `_SPACING`-th is a probe.

    Attributes:
        index: Their places in the sample.
        rows: The rows themselves.
        least: The budget above which each still counts: half of what it had.
        lengths: For each probe, the root of its trace cost when that was last looked up.
    """

    index: Array
    rows: Array
    least: Array
    lengths: Array


def _least_lengths(rows: Array) -> Array:
    """Lower bounds for all probes from matrix products, so that few need a look of their own.

    Clipping and rounding only lower them. Far from the first row they fall to 0.
    """
    offsets = rows - rows[:1]
    unit = as_unit(
        quantile(jnp.abs(offsets).max(-1), jnp.ones_like(rows[:, 0]), len(rows) / 2, rough=True)
    )
    rows = jnp.clip(offsets / unit, -_HORIZON, _HORIZON)
    squares = jnp.square(rows).sum(-1) * (1 - _ROUNDING * jnp.finfo(rows.dtype).eps)

    def cost(probe: tuple[Array, Array]) -> Array:
        row, square = probe
        return square - lax.top_k(2 * matmul(rows, row) - squares, _WITNESSES)[0].mean()

    costs = map_in_batches(cost, (rows[::_SPACING], squares[::_SPACING]), len(rows))
    return unit * jnp.sqrt(jnp.maximum(costs, 0))


def draw_pool(key: Array, X: Array, budget: Array, plan: Plan) -> Pool:
    uniform = jax.random.uniform(key, (_PROBES * plan.units, _SPACING + 1), X.dtype)
    index, real = spaced_sample(_WITNESSES * budget, uniform[:, 1:].ravel())
    # Any of a run of witnesses may be its probe. Otherwise some places in X would never give one.
    turn = (_SPACING * uniform[:, :1]).astype(jnp.int32)
    places = jnp.arange(len(index), dtype=jnp.int32).reshape(-1, _SPACING)
    order = (places[:, :1] + (places + turn) % _SPACING).ravel()
    index, real = index[order], real[order]
    rows = jnp.where(real[:, None], X[index], 0)
    return Pool(
        index=index,
        rows=rows,
        least=jnp.where(real, budget[index] / 2, jnp.inf),
        lengths=_least_lengths(rows),
    )


@record
class _Ranking:
    """The `probe` last looked up, a `unit` of length there, and whether it `wins`."""

    lengths: Array
    probe: Array
    unit: Array
    wins: Array
    looks: Array


def _best_probe(pool: Pool, X: Array, budget: Array) -> _Ranking:
    counts = budget[pool.index] > pool.least
    farthest = jnp.finfo(X.dtype).max / _WITNESSES

    def look(state: _Ranking) -> _Ranking:
        place = state.lengths.argmin()
        # When no probe is left, any row with budget will do.
        probe = jnp.where(state.lengths[place] < jnp.inf, pool.rows[place * _SPACING], state.probe)
        distances = jnp.minimum(norm(pool.rows - probe[None]), farthest)
        nearest = -lax.top_k(-jnp.where(counts, distances, farthest), _WITNESSES)[0]
        length = norm(nearest) / _WITNESSES**0.5
        lengths = state.lengths.at[place].max(length)
        next_row = jnp.where(distances > 0, distances, farthest).min()
        return _Ranking(
            lengths=lengths,
            probe=probe,
            unit=as_unit(jnp.maximum(jnp.where(nearest < farthest, nearest, 0).max(), next_row)),
            wins=_NEAR_ENOUGH * length <= lengths.min(),
            looks=state.looks + 1,
        )

    start = _Ranking(
        lengths=jnp.where(counts[::_SPACING], pool.lengths, jnp.inf),
        probe=when(~counts[::_SPACING].any(), lambda left: X[left.argmax()], budget, X[0]),
        unit=farthest,
        wins=jnp.array(False),
        looks=jnp.int32(0),
    )
    return _loops.while_loop(lambda s: ~s.wins & (s.looks <= len(s.lengths)), look, start)


@record
class _Move:
    """Rows in their `order` from a point, their `squares`, the nearest `weights`, and their `mean`."""

    order: Array
    squares: Array
    weights: Array
    mean: Array


def descend_nearby(pool: Pool, X: Array, budget: Array, plan: Plan) -> tuple[Array, Array, Pool]:
    """Some rows' places, the weights to remove from them, and the pool for the next descent."""
    best = _best_probe(pool, X, budget)
    squares = jnp.square((X - best.probe[None]) * (1 / best.unit)).sum(-1)
    # XLA would fuse a `minimum` into the sum, and make it ten times slower on a CPU.
    most = jnp.finfo(X.dtype).max
    squares = jnp.where(budget > 0, jnp.where(squares < most, squares, most), jnp.inf)
    in_sight = max(_UNITS_IN_SIGHT * len(X) // plan.units, _FEWEST_IN_SIGHT)
    index = lax.top_k(-squares, min(in_sight, len(X)))[1]
    frame = centre(X[index], budget[index], best.probe)

    def move(_: Array, last: _Move) -> _Move:
        squares = jnp.square(frame.stored - last.mean[None]).sum(-1)
        # Ties go by order. If they shared, the rows in sight might later hold less than a unit.
        squares, order, room = lax.sort((squares, places, frame.budget))
        weights = jnp.clip(1 - (jnp.cumsum(room) - room), 0, room)
        # Slivers left by rounding would fill the sight of later descents.
        weights = jnp.where(weights > UNIT * room, room, weights)
        mean = matmul(weights, frame.stored[order]) / weights.sum()
        return _Move(order=order, squares=squares, weights=weights, mean=mean)

    places = jnp.arange(len(index))
    start = _Move(order=places, squares=frame.squares, weights=frame.budget, mean=frame.offset)
    last = _loops.fori_loop(0, _MOVES + 1, move, start)
    removed = plan.route.remove_weight(last.weights, last.squares)
    return index[last.order], removed, dataclasses.replace(pool, lengths=best.lengths)
