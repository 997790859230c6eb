"""Rows as seen from a probe. No other origin or scale is safe when the majority is hostile."""

import dataclasses
from typing import Any

import chex
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal.records import record
from jldme._numerics import HORIZON, ImplicitMatrix, as_scale, matmul, total, usable_rows
from jldme._weights import cheapest, quantile
from jldme.linalg._kernel import Kernel
from jldme.sdp._constraint import FactoredConstraint

# Rows this many times the scale away could hold only a negligible weight in any cheap solution.
_HORIZON = 1e8


@record
class Centred:
    """The rows `z_i = (x_i - probe) / scale`.

    Attributes:
        origin: `(d,)`, the probe.
        scale: The half-width of the cube about it that holds unit weight.
        rows: `(n, d)`; zero where a row has no budget or lies beyond the horizon. They are an array
            unless they are shared with other probes.
        squares: `(n,)`, their squared lengths.
        budget: `(n,)`; zero beyond the horizon.
    """

    origin: Array
    scale: Array
    rows: Any
    squares: Array
    budget: Array

    def log_square(self, square: Array) -> Array:
        """The logarithm of a squared length at the data's own scale, where it may overflow."""
        return jnp.log(square) + 2 * jnp.log(self.scale)

    def square(self, log_square: Array) -> Array:
        """The way back."""
        return jnp.exp(log_square - 2 * jnp.log(self.scale))


def usable_budget(X: Array, budget: Array) -> tuple[Array, Array]:
    """The budget of the usable rows, and whether it is valid and holds unit weight."""
    valid = (jnp.isfinite(budget) & (budget >= 0)).all()
    budget = jnp.where(usable_rows(X) & valid, jnp.minimum(budget, 1), 0)
    return budget, budget.sum() >= 1 - 1e-5


def centre(X: Array, budget: Array, probe: Array) -> Centred:
    """The rows about the probe. Those that are not finite must have no budget."""
    chex.assert_shape(X, (len(budget), len(probe)))
    reach = jnp.where(budget > 0, jnp.abs(X - probe[None]).max(-1), 0)
    # If unit weight sits on the probe itself, the nearest other row sets the scale.
    nearest = jnp.where(reach > 0, reach, jnp.inf).min()
    scale = as_scale(
        jnp.minimum(jnp.maximum(quantile(reach, budget, 1.0, rough=True), nearest), reach.max())
    )
    visible = (budget > 0) & (reach <= _HORIZON * scale)
    # The barrier keeps XLA from storing the differences above in order to share them.
    rows = jnp.where(visible[:, None], (X - lax.optimization_barrier(probe)[None]) * (1 / scale), 0)
    return Centred(
        origin=probe,
        scale=scale,
        rows=rows,
        squares=jnp.square(rows).sum(-1),
        budget=jnp.where(visible, budget, 0),
    )


@record
class SharedRows:
    """The `rows` `(x_i - origin) / scale`, from which probes near that origin take their products."""

    origin: Array
    scale: Array
    rows: Array

    @staticmethod
    def about(X: Array, budget: Array, origin: Array, scale: Array) -> "SharedRows":
        rows = jnp.where(budget[:, None] > 0, (X - origin[None]) * (1 / scale), 0)
        return SharedRows(origin=origin, scale=scale, rows=jnp.clip(rows, -HORIZON, HORIZON))

    def for_probe(self, centred: Centred) -> tuple[Centred, Array]:
        """The same rows, known by their products; and the least cost that those products resolve."""
        offset, ratio = (centred.origin - self.origin) / self.scale, self.scale / centred.scale
        rows = _Shifted(self.rows, offset, jnp.where(centred.budget > 0, ratio, 0))
        resolved = jnp.finfo(ratio.dtype).eps * jnp.square(ratio * offset).sum()
        return dataclasses.replace(centred, rows=rows), resolved


@dataclasses.dataclass(frozen=True)
class _Shifted(ImplicitMatrix):
    """`factors[i] (rows[i] - offset)`. Under `vmap` over the offset, one product serves all members."""

    rows: Array
    offset: Array
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.rows.shape[1]

    @property
    def dtype(self) -> Any:
        return self.rows.dtype

    def matmul(self, block: Array) -> Array:
        # With the long axis last, a batch's products lie side by side.
        product = matmul(block.T, self.rows.T) - matmul(self.offset, block)[:, None]
        return (product * self.factors[None]).T

    def rmatmul(self, weights: Array) -> Array:
        scaled = jnp.atleast_2d(weights) * self.factors[None]
        product = matmul(scaled, self.rows) - jnp.outer(total(scaled), self.offset)
        return product.reshape(*weights.shape[:-1], -1)


@dataclasses.dataclass(frozen=True)
class CostProblem:
    """The least Ky Fan `k`-norm of the `centred` rows' second moment, to be found by this `kernel`."""

    centred: Centred
    k: int | Array
    kernel: Kernel

    @property
    def rows(self) -> FactoredConstraint:
        """The matrices `z_i z_i^T`."""
        centred = self.centred
        return FactoredConstraint(centred.rows, centred.squares[:, None], self.k, self.kernel)


@record
class Bracket:
    """What a solver of that problem knows, at the scale of the centred rows.

    Attributes:
        weights: Of mass 1, within budget.
        upper: A bound on the Ky Fan cost of `weights`.
        lower: A bound on the cost of any weights.
        iterations: How many were used.
        history: The lower and upper bound after each of those, or `None` if they are not kept.
    """

    weights: Array
    upper: Array
    lower: Array
    iterations: Array
    history: Array | None = None


def trace_bracket(problem: CostProblem, rough: bool = False) -> Bracket:
    """The nearest rows, whose trace l* satisfies `k l* / d <= cost <= l*`."""
    weights = cheapest(problem.centred.squares, problem.centred.budget, rough=rough)
    trace = matmul(weights, problem.centred.squares)
    lower = trace * (jnp.asarray(problem.k, trace.dtype) / problem.kernel.dim)
    return Bracket(weights=weights, upper=trace, lower=lower, iterations=jnp.int32(0))
