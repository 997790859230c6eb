"""The honest fraction alpha: its valid range, and the sizes that follow from it."""

import math

import jax.numpy as jnp
from jax import Array

from jldme._status import Status

# Alpha is rounded, so products with it are lowered by this factor before they are compared or rounded
# up. Otherwise `ceil(2 / 0.1)` could come out as 21.
SLACK = 1 - 1e-6
# Rows are counted exactly, but a sum of their weights may be off by this part.
WEIGHT_ROUNDING = 1e-4
# Fractions that add up to 1 may round to a little more.
LARGEST_ALPHA = 1 + 5e-7


def units(alpha: float) -> int:
    """`ceil(2 / alpha)`: the total budget, the usual rank of the cost, and the length of the list."""
    return math.ceil(2 / alpha * SLACK)


def honest_weight(alpha: Array, n: Array, weighted: bool) -> Array:
    """`alpha n`, from below. Row weights average 1, so the honest rows weigh at least this much."""
    return alpha * n.astype(alpha.dtype) * (1 - WEIGHT_ROUNDING if weighted else SLACK)


def rank_for(alpha: Array, dim: int, factor: float = 2) -> Array:
    """`min(ceil(factor / alpha), dim)`, for an alpha that may be traced."""
    return jnp.clip(jnp.ceil(min(factor, dim) / alpha * SLACK), 1, dim).astype(jnp.int32)


def out_of_range(alpha: Array) -> Array:
    """Whether alpha is NaN or outside (0, 1]."""
    return ~((alpha > 0) & (alpha <= LARGEST_ALPHA))


def alpha_faults(alpha: Array, floor: float) -> tuple[tuple[Array, Status], ...]:
    """The checks of a traced alpha, for `first_failure`. The shapes were sized for `floor`."""
    return (
        (out_of_range(alpha), Status.BAD_ALPHA),
        (alpha < floor * SLACK, Status.ALPHA_BELOW_FLOOR),
    )
