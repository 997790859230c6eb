"""The few rows on which the fast route takes its steps: at first, those nearest to the warm start.

The weights of a neighbourhood are feasible for all rows, so a cost found there is still an upper bound.
What the other rows might offer is ruled out by the warm start if the cost is a trace, and else by
`base_case.py` or `screening.py`.
"""

import jax.numpy as jnp
from jax import Array

from jldme._internal.records import record
from jldme._numerics import as_scale, matmul, norm, product_error
from jldme._search.bounds import as_points
from jldme._weights import UNIT, dual_bound, least

# A row is spent once it has less than this part of its budget. Two rows that tie are each left with
# just half, and rounding must not decide about those.
HALF = 0.499
# The levels at which `trace_bounds` tries its bound, as multiples of the centre's own cost.
_LEVELS = 1.4, 2.0, 2.8, 4.0, 8.0, 64.0, 4096.0


@record
class Neighbourhood:
    """Some rows. `index` has their places among all rows, or is `None` if they are all rows."""

    index: Array | None

    @staticmethod
    def of_least(scores: Array, count: int | None) -> "Neighbourhood":
        """So many rows that score least, or all."""
        return Neighbourhood(index=None if count is None else least(scores, count))

    def of(self, values: Array) -> Array:
        """From values for all rows, those for the neighbourhood's."""
        return values if self.index is None else values[self.index]

    def places(self, index: Array) -> Array:
        """From places in the neighbourhood, those among all rows."""
        return index.astype(jnp.int32) if self.index is None else self.index[index]

    def spend(self, budget: Array, weights: Array, full: Array) -> Array:
        """The budget of all rows, less these weights on the neighbourhood's. At first it was `full`."""
        if self.index is None:
            return jnp.maximum(budget - weights, 0)
        # A row that is left with less than half of its budget loses the rest, or such rows would fill
        # later neighbourhoods. Weight has just been taken from it, so it lies within the removal's
        # ball. And over all rounds, no row loses more than twice the weight that was taken from it.
        left = budget[self.index] - weights
        return budget.at[self.index].set(jnp.where(left < HALF * full[self.index], 0, left))

    def trace_bounds(
        self, X: Array, budget: Array, points: Array, *, centre: Array, radius: Array, root: Array
    ) -> Array:
        """Lower bounds on the roots of the trace costs of some `(k, d)` points, over *all* rows.

        The bound at a level t counts only the rows within `sqrt(t)` of a point (see `bounds.py`). The
        levels are capped at `(radius - |point - centre|)^2`, so the rows that were left out cannot lower
        it. No such row with a budget is within `radius` of the centre, and `root` is that of the
        centre's own cost.
        """
        scale, budget, offsets = as_scale(root), self.of(budget), points - centre[None]
        rows = as_points(jnp.where(budget[:, None] > 0, self.of(X) - centre[None], 0), scale)
        probes = as_points(offsets, scale)
        room = jnp.fmax(radius * (1 - product_error(X)) - norm(offsets), 0) / scale
        levels = jnp.minimum(jnp.asarray(_LEVELS, X.dtype)[:, None], jnp.square(room)[None])
        products = matmul(probes.coordinates, rows.coordinates.T)
        scores = probes.squares[:, None] + rows.squares[None] - 2 * products
        costs = dual_bound(UNIT * levels, levels[..., None] - scores[None], budget)
        return scale * jnp.sqrt(jnp.maximum(costs.max(0), 0))
