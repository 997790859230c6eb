"""Lower bounds on the costs of many probes at once, over the whole budget."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import matmul
from jldme._weights import UNIT, dual_bound

# Products with fewer rows at once would spend their time on reading the probes.
_FEWEST_ROWS = 256
# The search for the best level starts here, in bars, and moves by these powers of two.
_FIRST_LEVEL, _FIRST_STRIDE, _LAST_STRIDE = 1.5, 8.0, 1 / 16


@record
class Points:
    """Two points score `squares[i] + squares[j] - 2 coordinates[i] @ coordinates[j]`."""

    coordinates: Array
    squares: Array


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
        # One product gives each level less each score.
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


def bounds_up_to(probes: Points, rows: Points, budget: Array, bar: Array) -> Bisection:
    """Bounds that either all reach the bar, or are all within a few percent of the cost."""

    def bisect(state: Bisection) -> Bisection:
        bounds, mass = bounds_at(probes, rows, budget, state.levels)
        return Bisection(
            bounds=jnp.maximum(state.bounds, bounds),
            levels=state.levels * jnp.exp2(jnp.where(mass < 1, state.stride, -state.stride)),
            stride=state.stride / 2,
        )

    zeros = jnp.zeros_like(probes.squares)
    start = Bisection(
        bounds=zeros, levels=zeros + _FIRST_LEVEL * bar, stride=jnp.full_like(bar, _FIRST_STRIDE)
    )
    return loops.while_loop(
        lambda s: (s.bounds.min() < bar) & (s.stride >= _LAST_STRIDE), bisect, start
    )
