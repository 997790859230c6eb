"""A spectral filter, for small groups of rows that hide inside a cell."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._record import zeros_like_result
from jldme.stages._listing._cells import Moments, cell_moments, cell_products, cell_sums

# Rows are dropped this many deviations out along the top direction, this many times at most.
_OUTLYING, MOST_PASSES = 3.0, 6


def filter_cells(keys: Array, rows: Array, labels: Array, spread: Array, least: Array) -> Moments:
    """Moments of the cells, after dropping rows that do not belong.

    A cell of more than `least` rows loses those that lie far out along its top direction, for the
    `spread` that it should have, if they make most of the variance there. There is one key for each
    of `MOST_PASSES`.
    """
    slots = len(spread)

    def one_pass(state: tuple) -> tuple:
        _, labels, _, t = state
        moments = cell_moments(keys[t], rows, labels, slots)
        count = jnp.maximum(moments.count, 1)
        along = jnp.abs(cell_products(rows, labels, moments.direction))
        # The mean absolute deviation, as a standard deviation: a few far rows barely move it.
        deviation = 1.25 * cell_sums(along, labels, slots) / count
        far = along > _OUTLYING * jnp.minimum(deviation, spread)[labels]
        blame = cell_sums(jnp.where(far, along**2, 0), labels, slots) / count
        guilty = (blame > moments.spread**2 / 2) & (count > least)
        return moments, jnp.where(far & guilty[labels], -1, labels), guilty.any(), t + 1

    blank = zeros_like_result(lambda: cell_moments(keys[0], rows, labels, slots))
    state = blank, labels, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda s: s[2] & (s[3] < MOST_PASSES), one_pass, state)[0]
