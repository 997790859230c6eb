"""Lower bounds on the costs of many probes at once, over the whole budget.

Suppose that each row i has a score `s_i`, and that weights w cost at least `sum_i w_i s_i`. Then for any
*level* t, by duality, all weights of mass 1 within the budget b cost at least

    t - sum_i b_i max(t - s_i, 0).

This bound is exact at the level where the budget that scores below t is 1.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record, take
from jldme._numerics import HORIZON, matmul, product_error
from jldme._weights import UNIT, dual_bound

# Products with fewer rows at once would spend their time on reading the probes.
_FEWEST_ROWS = 256
# Probes are bounded so many at a time. That keeps a product busy, and wastes little where only the
# probes of a unit or two are undecided.
_BATCH = 32
# The search for the best level starts at this multiple of the threshold. Its first and last steps
# multiply or divide the level by 2 to the power of these strides.
_FIRST_LEVEL, _FIRST_STRIDE, _LAST_STRIDE = 1.5, 8.0, 1 / 16


@record
class Points:
    """Two points score `squares[i] + squares[j] - 2 coordinates[i] @ coordinates[j]`."""

    coordinates: Array
    squares: Array


def as_points(offsets: Array, scale: Array) -> Points:
    """Points whose scores are their squared distances, over `scale^2`.

    Clipping and rounding can only lower a score, so the bounds stay valid.
    """
    # XLA would store a quotient, as a second copy of the rows.
    scaled = jnp.clip(offsets * (1 / scale), -HORIZON, HORIZON)
    squares = jnp.square(scaled).sum(-1) * (1 - product_error(scaled))
    return Points(coordinates=scaled, squares=squares)


def bounds_at(probes: Points, rows: Points, budget: Array, levels: Array) -> tuple[Array, Array]:
    """Each probe's bound at its level, and the budget that scores below that level."""
    n = len(budget)
    blocks = -(-n // max(2 * loops.CACHE // max(probes.coordinates.shape), _FEWEST_ROWS))
    size = -(-n // blocks)
    left = jnp.column_stack(
        [2 * probes.coordinates, levels - probes.squares, -jnp.ones_like(levels)]
    )

    def add_block(i: Array | int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last block starts early, and leaves out the rows that were seen before.
        start = jnp.minimum(i * size, n - size)
        points, squares, room = (
            lax.dynamic_slice_in_dim(x, start, size)
            for x in (rows.coordinates, rows.squares, budget)
        )
        room = jnp.where(start + jnp.arange(size, dtype=start.dtype) >= i * size, room, 0)
        # One product gives `t - s_i` for every probe and row.
        gaps = matmul(left, jnp.column_stack([points, jnp.ones_like(squares), squares]).T)
        return dual_bound(sums[0], gaps, room), sums[1] + matmul(
            (gaps > 0).astype(room.dtype), room
        )

    sums = UNIT * levels, jnp.zeros_like(levels)
    return add_block(0, sums) if blocks == 1 else loops.fori_loop(0, blocks, add_block, sums)


@record
class _Batches:
    """The `least` bound among the probes that are `done`."""

    least: Array
    done: Array


def least_bound(
    probes: Points, rows: Points, budget: Array, threshold: Array, count: Array
) -> Array:
    """A bound that holds for the first `count` probes and reaches the threshold, or else 0.

    It tries one level, and gives up at the first batch of probes that falls short.
    """
    size = min(_BATCH, len(probes.squares))

    def add_batch(state: _Batches) -> _Batches:
        batch = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, state.done, size), probes)
        bounds, _ = bounds_at(batch, rows, budget, jnp.full(size, _FIRST_LEVEL * threshold))
        return _Batches(least=jnp.minimum(state.least, bounds.min()), done=state.done + size)

    start = _Batches(least=_FIRST_LEVEL * threshold, done=jnp.int32(0))
    end = loops.while_loop(lambda s: (s.least >= threshold) & (s.done < count), add_batch, start)
    return jnp.where((end.least >= threshold) & (count > 0), end.least, 0)


@record
class Bisection:
    """For each probe, what is known of the least score of a unit of weight.

    Attributes:
        bounds: The best lower bound.
        uppers: The best upper bound.
        levels: The level that is tried next.
        strides: The binary logarithm of the factor from that level to the one after.
    """

    bounds: Array
    uppers: Array
    levels: Array
    strides: Array

    def most_promising(self, threshold: Array) -> Array:
        """The place of the probe of least upper bound, among those that are not ruled out."""
        uppers = jnp.minimum(self.uppers, jnp.finfo(self.uppers.dtype).max)
        return jnp.where(self.bounds < threshold, uppers, jnp.inf).argmin().astype(jnp.int32)


def bounds_up_to(
    probes: Points,
    rows: Points,
    budget: Array,
    thresholds: Array,
    known: Array,
    *,
    highest: Array | float = math.inf,
) -> Bisection:
    """Raise each `known` bound until it reaches a threshold, or its probe is seen to stay below that.

    There may be one threshold or several. A probe that is decided at each costs no more work. Rows may
    be used only up to the `highest` score, so the bound is infinite if less than a unit is seen to score
    below that.
    """
    column = jnp.reshape(thresholds, (-1, 1))

    def undecided(state: Bisection) -> Array:
        decided = (state.bounds[None] >= column) | (state.uppers[None] < column)
        return ~decided.all(0) & (state.strides >= _LAST_STRIDE)

    def bisect(state: Bisection) -> Bisection:
        batch = lax.top_k(undecided(state).astype(known.dtype), min(_BATCH, len(known)))[1]
        old = take(state, batch)
        duals, mass = bounds_at(take(probes, batch), rows, budget, old.levels)
        # If the rows below a level hold a unit, the cheapest unit scores at most their average.
        average = old.levels - (UNIT * old.levels - duals) / jnp.maximum(mass, 1)
        too_few = (mass < UNIT) & (old.levels >= highest)
        new = Bisection(
            bounds=jnp.where(too_few, jnp.inf, jnp.fmax(old.bounds, duals)),
            uppers=jnp.where(mass >= 1, jnp.fmin(old.uppers, average), old.uppers),
            levels=old.levels * jnp.exp2(jnp.where(mass < 1, old.strides, -old.strides)),
            strides=old.strides / 2,
        )
        return jax.tree.map(lambda field, part: field.at[batch].set(part), state, new)

    start = Bisection(
        bounds=known,
        uppers=jnp.full_like(known, jnp.inf),
        levels=jnp.full_like(known, _FIRST_LEVEL) * column.max(),
        strides=jnp.full_like(known, _FIRST_STRIDE),
    )
    return loops.while_loop(lambda state: undecided(state).any(), bisect, start)


def scores_for(probe: Points, rows: Points, budget: Array) -> Array:
    """Each row's score for one probe. It is infinite for a row without budget."""
    scores = rows.squares - 2 * matmul(rows.coordinates, probe.coordinates) + probe.squares
    return jnp.where(budget > 0, jnp.maximum(scores, 0), jnp.inf)
