"""A packing instance: from the user's factors to two constraints of moderate scale."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._config import Config
from jldme._edge import _inputs
from jldme._numerics import as_unit, norm
from jldme._status import Status, first_failure
from jldme.linalg._kernel import choose_kernel
from jldme.sdp._constraint import FactoredConstraint

# Factors this much larger than the smallest are shrunk to that size. Their weights are negligible
# either way, and a pair that covers the shrunken matrices covers the real ones.
_LARGEST = 1e9


def as_factors(C: Any, D: Any, k: Any) -> tuple[Array, Array, int | Array]:
    """Check and convert the arguments that state an instance."""
    C = _inputs.as_floats(C, "C", ("n",) if _inputs.count_axes(C) == 1 else ("n", "l", "r"))
    D = _inputs.as_floats(D, "D", ("n", "m", "s"))
    if len(C) != len(D):
        raise ValueError(
            f"C has {len(C)} factors and D has {len(D)}. Pass one of each for every index."
        )
    _inputs.check_finite(C, "C")
    _inputs.check_finite(D, "D")
    k = _inputs.as_count(k, "k")
    if isinstance(k, int) and k > D.shape[1]:
        raise ValueError(
            f"k = {k} exceeds m = {D.shape[1]}, so no W has norm at most Tr W / k. For the"
            " constraint Tr(sum w_i B_i) <= k, pass k = m and D * sqrt(m / k)."
        )
    dtype = np.promote_types(C.dtype, D.dtype)
    return C.astype(dtype), D.astype(dtype), k


@dataclasses.dataclass(frozen=True)
class Instance:
    """The instance with every factor divided by `unit`, or by more if it is huge.

    Attributes:
        a: The A side, or its entries if it is diagonal.
        b: The B side.
        traces: `Tr A_i + Tr B_i / k` after the division.
        unit: The size of the smallest factor pair.
        divisors: What each pair was divided by.
        unbounded: Which indices have zero matrices.
        status: Whether the instance can be solved. If not, harmless factors stand in for it.
    """

    a: FactoredConstraint | Array
    b: FactoredConstraint
    traces: Array
    unit: Array
    divisors: Array
    unbounded: Array
    status: Array

    def original(self, weights: Array) -> Array:
        """Weights for the user's factors."""
        return weights / self.divisors / self.divisors


def _constraint(
    factors: Array, k: int | Array, static_k: int | None, config: Config
) -> FactoredConstraint:
    kernel = choose_kernel(factors.shape[1], static_k, config.dense_limit, rough=False)
    return FactoredConstraint(factors.swapaxes(1, 2), jnp.square(factors).sum(1), k, kernel)


def normalise(
    C: Array, D: Array, k: Array, static_k: int | None, tol: Array, config: Config
) -> Instance:
    n, m = D.shape[:2]
    in_range = (
        jnp.isfinite(C).all() & jnp.isfinite(D).all() & (k >= 1) & (k <= m) & (tol > 0) & (tol < 1)
    )
    k = jnp.clip(k, 1, m)
    sizes = jnp.hypot(norm(C.reshape(n, -1)), norm(D.reshape(n, -1)) / jnp.sqrt(k.astype(D.dtype)))
    status = first_failure((~in_range, Status.BAD_INPUT), ((sizes == 0).any(), Status.UNBOUNDED))
    fine = status == Status.SUCCESS
    unit = jnp.where(fine, as_unit(sizes.min()), 1)
    divisors = jnp.where(fine, jnp.maximum(unit, sizes / _LARGEST), 1)
    C, D = (jnp.where(fine, F / divisors.reshape((n,) + (1,) * (F.ndim - 1)), 1) for F in (C, D))
    return Instance(
        a=jnp.square(C) if C.ndim == 1 else _constraint(C, 1, 1, config),
        b=_constraint(D, k, static_k, config),
        traces=jnp.where(fine, jnp.square(sizes / divisors), 1),
        unit=unit,
        divisors=divisors,
        unbounded=sizes == 0,
        status=status,
    )
