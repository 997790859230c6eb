"""Rows as seen from a probe. No other origin or unit is safe when the majority is hostile."""

import dataclasses

import chex
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, matmul, usable_rows
from jldme._record import record, when
from jldme._weights import quantile

# Rows this many units away could hold only a negligible weight in any cheap solution.
_HORIZON = 1e8
# A probe may be this many times farther from the origin than from its nearest unit of weight.
_FARTHEST_OFFSET = 30.0


@record
class Frame:
    """The rows `z_i = (x_i - probe) / unit`, held as `stored[i] - offset`.

    Attributes:
        origin: `(d,)`, the point that `stored` is relative to.
        unit: The half-width of the cube about the origin that holds unit weight.
        stored: `(n, d)`; zero where a row had no budget or lies beyond the horizon.
        lengths: `(n,)` squared lengths of `stored`; infinite where it was set to zero.
        offset: `(d,)`, the probe relative to the origin.
        squares: `(n,)` squared lengths of the z_i.
        budget: `(n,)`; zero beyond the horizon.
    """

    origin: Array
    unit: Array
    stored: Array
    lengths: Array
    offset: Array
    squares: Array
    budget: Array

    def rows(self, index: Array | slice = slice(None)) -> Array:
        """Some of the z_i."""
        return self.stored[index] - self.offset[None]

    def times(self, block: Array) -> Array:
        """`Z @ block`, for a vector or a block."""
        return matmul(self.stored, block) - matmul(self.offset, block)[None]

    def log_square(self, square: Array) -> Array:
        """The logarithm of a squared length in the data's own units, where it may overflow."""
        return jnp.log(square) + 2 * jnp.log(self.unit)

    def mean(self, weights: Array) -> Array:
        """The weighted mean of the rows, in the data's own coordinates."""
        return self.origin + self.unit * (matmul(weights, self.stored) / weights.sum())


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
    stored = jnp.where(visible[:, None], (X - lax.optimization_barrier(probe)[None]) / unit, 0)
    squares = jnp.square(stored).sum(-1)
    return Frame(
        origin=probe,
        unit=unit,
        stored=stored,
        lengths=jnp.where(visible, squares, jnp.inf),
        offset=jnp.zeros_like(probe),
        squares=squares,
        budget=jnp.where(visible, budget, 0),
    )


def no_frame(X: Array) -> Frame:
    """A frame that sees no row, which `move` replaces at once."""
    row, column = jnp.zeros_like(X[0]), jnp.zeros_like(X[:, 0])
    return Frame(
        origin=row,
        unit=row[0] + 1,
        stored=jnp.zeros_like(X),
        lengths=column + jnp.inf,
        offset=row,
        squares=column,
        budget=column,
    )


def move(frame: Frame, X: Array, budget: Array, probe: Array) -> Frame:
    """The frame at a new probe, for a budget that has only shrunk.

    The stored rows serve on if they resolve the probe's nearest unit of weight, which saves three
    passes over X.
    """
    offset = jnp.clip((probe - frame.origin) / frame.unit, -_HORIZON, _HORIZON)
    far = matmul(offset, offset)
    visible = frame.lengths < jnp.inf
    squares = jnp.maximum(frame.lengths - 2 * matmul(frame.stored, offset) + far, 0)
    # Unit weight must lie neither lost in rounding nor out near the horizon.
    limits = jnp.stack([jnp.maximum(far / _FARTHEST_OFFSET**2, 1e-6), jnp.full_like(far, 1e6)])
    too_near, in_range = jnp.where(squares[None] < limits[:, None], budget[None], 0).sum(-1)
    stale = (too_near >= 0.5) | (in_range < 1) | (far > 1e9)
    moved = dataclasses.replace(
        frame,
        offset=offset,
        squares=jnp.where(visible, squares, 0),
        budget=jnp.where(visible, budget, 0),
    )
    return when(stale, lambda probe: centre(X, budget, probe), probe, moved)
