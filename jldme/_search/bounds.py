"""Lower bounds on the costs of many probes at once, over the whole budget.

Suppose that each row i has a score `s_i`, and that weights w cost at least `sum_i w_i s_i`. Then for any
*level* t, by duality, all weights of mass 1 within the budget b cost at least

    t - sum_i b_i max(t - s_i, 0).

This bound is exact at the level where the budget that scores below t is 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import HORIZON, matmul, product_error
from jldme._weights import UNIT, dual_bound

# Products with fewer rows at once would spend their time on reading the probes.
_FEWEST_ROWS = 256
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
        return dual_bound(sums[0], gaps, room), sums[1] + jnp.where(gaps > 0, room[None], 0).sum(1)

    sums = UNIT * levels, jnp.zeros_like(levels)
    return add_block(0, sums) if blocks == 1 else loops.fori_loop(0, blocks, add_block, sums)


@record
class Bisection:
    """Each probe's best bound so far and its next level, and the `stride` to the one after."""

    bounds: Array
    levels: Array
    stride: Array


def bounds_up_to(probes: Points, rows: Points, budget: Array, threshold: Array) -> Bisection:
    """Bounds that either all reach the threshold, or are all within a few percent of the cost."""

    def bisect(state: Bisection) -> Bisection:
        bounds, mass = bounds_at(probes, rows, budget, state.levels)
        return Bisection(
            bounds=jnp.maximum(state.bounds, bounds),
            levels=state.levels * jnp.exp2(jnp.where(mass < 1, state.stride, -state.stride)),
            stride=state.stride / 2,
        )

    zeros = jnp.zeros_like(probes.squares)
    start = Bisection(
        bounds=zeros,
        levels=zeros + _FIRST_LEVEL * threshold,
        stride=jnp.full_like(threshold, _FIRST_STRIDE),
    )
    return loops.while_loop(
        lambda s: (s.bounds.min() < threshold) & (s.stride >= _LAST_STRIDE), bisect, start
    )
