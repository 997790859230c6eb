"""The rows nearest to a warm start. Where the cost is a trace, a descent uses no others.

The warm start alone then proves the dichotomy, and the steps of a descent only lower the cost. So
leaving out the other rows cannot harm the bound; see "A trace" in `docs/guarantees.md`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import record
from jldme._numerics import as_scale, matmul, norm, product_error
from jldme._search.bounds import as_points
from jldme._weights import UNIT, dual_bound, least

# The levels at which `trace_bounds` tries its bound, as multiples of the centre's own cost.
_LEVELS = 1.4, 2.0, 2.8, 4.0, 8.0, 64.0, 4096.0


@record
class Neighbourhood:
    """Some rows about a centre.

    Attributes:
        index: Their places among all rows, or `None` if they are all rows.
        radius: No other row with a budget is nearer to the centre than this.
    """

    index: Array | None
    radius: Array

    @staticmethod
    def nearest(squares: Array, scale: Array, count: int | None) -> "Neighbourhood":
        """So many rows, or all. `squares` are their squared distances over `scale^2`."""
        index = None if count is None else least(squares, count)
        inside = squares if index is None else squares[index]
        return Neighbourhood(index=index, radius=scale * jnp.sqrt(inside.max()))

    def of(self, values: Array) -> Array:
        """From values for all rows, those for the neighbourhood's."""
        return values if self.index is None else values[self.index]

    def places(self, index: Array) -> Array:
        """From places in the neighbourhood, those among all rows."""
        return index.astype(jnp.int32) if self.index is None else self.index[index]

    def spend(self, budget: Array, weights: Array, full: Array) -> Array:
        """The budget of all rows, less these weights on the neighbourhood's. Each began with `full`."""
        if self.index is None:
            return jnp.maximum(budget - weights, 0)
        # A row that is left with less than half of its budget loses the rest, or such rows would fill
        # later neighbourhoods. Weight has just been taken from it, so it lies within the removal's ball.
        left = budget[self.index] - weights
        return budget.at[self.index].set(jnp.where(left < full / 2, 0, left))

    def trace_bounds(
        self, X: Array, budget: Array, points: Array, centre: Array, root: Array
    ) -> Array:
        """Lower bounds on the roots of the trace costs of some `(k, d)` points, over *all* rows.

        The bound at a level t counts only the rows within `sqrt(t)` of a point (see `bounds.py`). The
        levels are capped at `(radius - |point - centre|)^2`, so the rows that were left out cannot lower
        it. `root` is that of the centre's own cost.
        """
        scale, budget, offsets = as_scale(root), self.of(budget), points - centre[None]
        rows = as_points(jnp.where(budget[:, None] > 0, self.of(X) - centre[None], 0), scale)
        probes = as_points(offsets, scale)
        room = jnp.fmax(self.radius * (1 - product_error(X)) - norm(offsets), 0) / scale
        levels = jnp.minimum(jnp.asarray(_LEVELS, X.dtype)[:, None], jnp.square(room)[None])
        products = matmul(probes.coordinates, rows.coordinates.T)
        scores = probes.squares[:, None] + rows.squares[None] - 2 * products
        costs = jax.vmap(lambda t: dual_bound(UNIT * t, t[:, None] - scores, budget))(levels)
        return scale * jnp.sqrt(jnp.maximum(costs.max(0), 0))
