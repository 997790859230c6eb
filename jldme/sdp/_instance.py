"""A packing instance: from the user's factors to two constraints of moderate scale."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._config import Config
from jldme._inputs import checks
from jldme._numerics import as_scale, norm
from jldme._status import Status, first_failure
from jldme.linalg._kernel import choose_kernel
from jldme.sdp._constraint import Constraint, DiagonalConstraint, FactoredConstraint

# Factors this much larger than the smallest are shrunk to that size. Their weights are negligible
# either way, and a pair that covers the shrunken matrices covers the real ones.
_LARGEST = 1e9


def as_factors(C: Any, D: Any, k: Any) -> tuple[Array, Array, int | Array]:
    """Check and convert the arguments that state an instance."""
    C = checks.as_floats(C, "C", ("n",) if checks.count_axes(C) == 1 else ("n", "l", "r"))
    D = checks.as_floats(D, "D", ("n", "m", "s"))
    if len(C) != len(D):
        raise ValueError(
            f"C has {len(C)} factors and D has {len(D)}. Pass one of each for every index."
        )
    checks.check_finite(C, "C")
    checks.check_finite(D, "D")
    k = checks.as_count(k, "k")
    if isinstance(k, int) and k > D.shape[1]:
        raise ValueError(
            f"k = {k} exceeds m = {D.shape[1]}, so no W has norm at most Tr W / k. For the"
            " constraint Tr(sum w_i B_i) <= k, pass k = m and D * sqrt(m / k)."
        )
    dtype = np.promote_types(C.dtype, D.dtype)
    return C.astype(dtype), D.astype(dtype), k


@dataclasses.dataclass(frozen=True)
class Instance:
    """The instance with every factor divided by `scale`, or by more if it is huge.

    Attributes:
        A: One side.
        B: The other.
        scale: The size of the smallest factor pair.
        divisors: What each pair was divided by.
        unbounded: Which indices have zero matrices.
        status: Whether the instance can be solved. If not, harmless factors stand in for it.
    """

    A: Constraint
    B: FactoredConstraint
    scale: Array
    divisors: Array
    unbounded: Array
    status: Array

    def original(self, weights: Array) -> Array:
        """Weights for the user's factors."""
        return weights / self.divisors / self.divisors


def _constraint(
    factors: Array, k: int | Array, static_k: int | None, config: Config
) -> FactoredConstraint:
    kernel = choose_kernel(factors.shape[1], static_k, config.dense_limit, "certified")
    vectors = factors.swapaxes(1, 2).reshape(-1, kernel.dim)
    return FactoredConstraint(vectors, jnp.square(factors).sum(1), k, kernel)


def normalise(
    C: Array, D: Array, k: Array, tol: Array, *, static_k: int | None, config: Config
) -> Instance:
    n, m = D.shape[:2]
    in_range = (
        jnp.isfinite(C).all() & jnp.isfinite(D).all() & (k >= 1) & (k <= m) & (tol > 0) & (tol < 1)
    )
    k = jnp.clip(k, 1, m)
    sizes = jnp.hypot(norm(C.reshape(n, -1)), norm(D.reshape(n, -1)) / jnp.sqrt(k.astype(D.dtype)))
    status = first_failure((~in_range, Status.BAD_INPUT), ((sizes == 0).any(), Status.UNBOUNDED))
    fine = status == Status.SUCCESS
    scale = jnp.where(fine, as_scale(sizes.min()), 1)
    divisors = jnp.where(fine, jnp.maximum(scale, sizes / _LARGEST), 1)
    C, D = (jnp.where(fine, F / divisors.reshape((n,) + (1,) * (F.ndim - 1)), 1) for F in (C, D))
    return Instance(
        A=DiagonalConstraint(jnp.square(C)) if C.ndim == 1 else _constraint(C, 1, 1, config),
        B=_constraint(D, k, static_k, config),
        scale=scale,
        divisors=divisors,
        unbounded=sizes == 0,
        status=status,
    )
