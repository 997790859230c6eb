"""The nonzeros of a matrix in short runs of one row each, and sweeps over them.

A run's terms are added up before they are scattered, which makes a product several times as fast.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record

# The nonzeros in a run, and the runs that a sweep takes at once.
RUN, BLOCK = 8, 2**11


def at(table: Array, places: Array) -> Array:
    """`table[places]`, for places that exist."""
    return jnp.asarray(table).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@record
class Nonzeros:
    """The `rows`, `columns` and `values` of some entries. A value of 0 is no entry."""

    rows: Array
    columns: Array
    values: Array


@record
class Runs:
    """`(blocks, BLOCK, 1)` `rows`, and `(blocks, BLOCK, RUN)` `columns` and `values`.

    Only the first blocks are `used`.
    """

    rows: Array
    columns: Array
    values: Array
    used: Array

    @staticmethod
    def of(x: Nonzeros, n: int) -> "Runs":
        """From entries in the order of their rows. Those of row n are left out."""
        count = len(x.rows)
        blocks = (count + (RUN - 1) * min(n, count)) // (RUN * BLOCK) + 1
        starts = jnp.searchsorted(x.rows, jnp.arange(n + 1, dtype=jnp.int32)).astype(jnp.int32)
        gaps = jnp.cumulative_sum(-jnp.diff(starts) % RUN, include_initial=True, dtype=jnp.int32)
        places = jnp.arange(count, dtype=jnp.int32) + gaps[x.rows]
        places = jnp.where(x.rows < n, places, blocks * BLOCK * RUN)

        def placed(field: Array, places: Array, width: int) -> Array:
            blank = jnp.zeros(blocks * BLOCK * width, field.dtype)
            return blank.at[places].set(field, mode="drop").reshape(blocks, BLOCK, width)

        return Runs(
            rows=placed(x.rows, places // RUN, 1),
            columns=placed(x.columns, places, RUN),
            values=placed(x.values, places, RUN),
            used=(starts[-1] + gaps[-1]) // (RUN * BLOCK) + 1,
        )

    def sums(self, terms: Callable[[Nonzeros], tuple[Array, Array]], size: int) -> Array:
        """Add up, in so many places, what `terms` gives for each block: places, and values."""

        def terms_of(i: Array | int) -> tuple[Array, Array]:
            return terms(
                Nonzeros(rows=self.rows[i], columns=self.columns[i], values=self.values[i])
            )

        def add(i: Array, totals: Array) -> Array:
            places, values = terms_of(i)
            return totals.at[places].add(
                values, mode="promise_in_bounds", wrap_negative_indices=False
            )

        places, values = jax.eval_shape(lambda: terms_of(0))
        return loops.fori_loop(
            0, self.used, add, jnp.zeros((size, *values.shape[places.ndim :]), values.dtype)
        )

    def row_sums(self, term: Callable[[Nonzeros], Array], n: int) -> Array:
        """For each row, the sum of a term for each of its entries. That takes them as vectors."""

        def terms(x: Nonzeros) -> tuple[Array, Array]:
            rows = x.rows[:, 0]
            first, *rest = (
                term(Nonzeros(rows=rows, columns=x.columns[:, j], values=x.values[:, j]))
                for j in range(RUN)
            )
            return rows, sum(rest, first)

        return self.sums(terms, n)

    def times(self, block: Array, n: int) -> Array:
        return self.row_sums(lambda x: x.values[:, None] * at(block, x.columns), n)
