"""The static choice between dense and matrix-free kernels, which the solver loops never see."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import divide, norm
from jldme._record import when
from jldme.linalg._bounds import ky_fan_bound, leading_sum
from jldme.linalg._fantope import (
    Projection,
    exact_projection,
    flat_tail_projection,
    implicit_projection,
)
from jldme.linalg._operator import Operator, gaussian_block
from jldme.linalg._power import nystrom, subspace_iteration


@dataclasses.dataclass(frozen=True)
class Kernel:
    """How operators of one dimension are projected.

    Attributes:
        dim: The dimension.
        dense: Whether operators are arrays, decomposed exactly.
        block: The number of eigenvectors that are tracked from one iteration to the next.
        sketch: The number of Gaussian columns that look for directions outside the block.
        steps: Lanczos steps for the exponential of each of those columns. With none, the
            spectrum outside the block is taken to be flat.
    """

    dim: int
    dense: bool
    block: int
    sketch: int
    steps: int

    def first_guess(self, key: Array, dtype: Any) -> Array:
        """The block that the first projection starts from."""
        if self.dense:
            return jnp.eye(self.dim, dtype=dtype)
        # Uniform entries sketch as well as Gaussian ones, and are quicker to draw and to compile.
        edge = (3 / self.dim) ** 0.5
        return jax.random.uniform(key, (self.dim, self.block + self.sketch), dtype, -edge, edge)

    def project(
        self, key: Array | None, gain: Operator, k: int | Array, guess: Array, trace: Array
    ) -> tuple[Projection, Array]:
        """The projection, and the next guess: its eigenvectors, then the sketch of its tail.

        Only a kernel with Lanczos steps needs a key.
        """
        if not callable(gain):
            projection = exact_projection(gain, k)
            return projection, projection.gains.vectors
        if not self.steps:
            top = nystrom(gain, guess).top(self.block)
            projection = flat_tail_projection(top, trace, k)
            return projection, jnp.hstack([top.vectors, guess[:, self.block :]])
        assert key is not None
        top = subspace_iteration(gain, guess, 1).top(self.block)
        gaussian = gaussian_block(key, guess, self.sketch)
        projection = implicit_projection(gain, k, top, gaussian, self.steps)
        lengths = norm(projection.sketch, axis=0)[None]
        fresh = jnp.where(lengths > 0, divide(projection.sketch, lengths), gaussian)
        return projection, jnp.hstack([top.vectors, fresh])

    def certify(
        self, key: Array, gain: Operator, k: int | Array, projection: Projection, wanted: Array
    ) -> Array:
        """An upper bound on the gain's Ky Fan norm. Infinite where it is costly and not wanted."""
        gains = projection.gains
        if self.dense:
            return leading_sum(gains.values, k)

        def bound(guess: Array) -> Array:
            # The loop in `when` turns only once, which JAX's check for reuse cannot see.
            return ky_fan_bound(jax.random.clone(key), gain, k, guess)

        return when(wanted, bound, gains.vectors, jnp.full_like(gains.values[0], jnp.inf))


def choose_kernel(dim: int, rank: int | None, dense_limit: int | None, *, rough: bool) -> Kernel:
    """Pick the kernel for a rank of at most `rank`, which is `None` if only tracing will tell.

    A `rough` solve stops after a few iterations. A careful one needs a wide block and many
    Lanczos steps, so the dense kernel stays the cheaper one up to a higher dimension.
    """
    default_limit, extra, sketch, steps = (48, 0, 4, 0) if rough else (512, 32, 16, 8)
    limit = default_limit if dense_limit is None else dense_limit
    if rank is None and dim > limit:
        raise TypeError(
            f"The rank sizes the arrays above dimension {limit}, so it cannot be traced."
            " Pass a Python integer, or raise dense_limit in Config."
        )
    if rank is None or dim <= max(limit, 2 * rank + sketch):
        return Kernel(dim, True, dim, 0, 0)
    return Kernel(dim, False, min(rank + extra, (dim - sketch) // 2), sketch, steps)
