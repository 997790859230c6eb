"""Rows as seen from a probe. No other origin or unit is safe when the majority is hostile."""

import chex
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, matmul, usable_rows
from jldme._record import record
from jldme._weights import quantile

# Rows this many units away could hold only a negligible weight in any cheap solution.
_HORIZON = 1e8


@record
class Frame:
    """The rows `z_i = (x_i - probe) / unit`.

    Attributes:
        origin: `(d,)`, the probe.
        unit: The half-width of the cube about it that holds unit weight.
        rows: `(n, d)`; zero where a row has no budget or lies beyond the horizon.
        squares: `(n,)`, their squared lengths.
        budget: `(n,)`; zero beyond the horizon.
    """

    origin: Array
    unit: Array
    rows: Array
    squares: Array
    budget: Array

    def times(self, block: Array) -> Array:
        """`Z @ block`, for a vector or a block."""
        return matmul(self.rows, block)

    def log_square(self, square: Array) -> Array:
        """The logarithm of a squared length in the data's own units, where it may overflow."""
        return jnp.log(square) + 2 * jnp.log(self.unit)

    def square(self, log_square: Array) -> Array:
        """The way back."""
        return jnp.exp(log_square - 2 * jnp.log(self.unit))


def usable_budget(X: Array, budget: Array) -> tuple[Array, Array]:
    """The budget of the usable rows, and whether it is valid and holds unit weight."""
    valid = (jnp.isfinite(budget) & (budget >= 0)).all()
    budget = jnp.where(usable_rows(X) & valid, jnp.minimum(budget, 1), 0)
    return budget, budget.sum() >= 1 - 1e-5


def centre(X: Array, budget: Array, probe: Array) -> Frame:
    """The frame whose origin is the probe. Rows that are not finite must have no budget."""
    chex.assert_shape(X, (len(budget), len(probe)))
    reach = jnp.where(budget > 0, jnp.abs(X - probe[None]).max(-1), 0)
    # If unit weight sits on the probe itself, the nearest other row sets the scale.
    nearest = jnp.where(reach > 0, reach, jnp.inf).min()
    unit = as_unit(
        jnp.minimum(jnp.maximum(quantile(reach, budget, 1.0, rough=True), nearest), reach.max())
    )
    visible = (budget > 0) & (reach <= _HORIZON * unit)
    # The barrier keeps XLA from storing the differences above in order to share them.
    rows = jnp.where(visible[:, None], (X - lax.optimization_barrier(probe)[None]) / unit, 0)
    return Frame(
        origin=probe,
        unit=unit,
        rows=rows,
        squares=jnp.square(rows).sum(-1),
        budget=jnp.where(visible, budget, 0),
    )
