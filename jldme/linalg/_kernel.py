"""The static choice between dense and matrix-free kernels, which the solver loops never see."""

import dataclasses
import math
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._numerics import Matrix, divide, norm
from jldme._random import quick_uniform
from jldme.linalg._bounds import ky_fan_bound, leading_sum
from jldme.linalg._fantope import (
    Projection,
    exact_projection,
    flat_tail_projection,
    implicit_projection,
    projection_inner_products,
)
from jldme.linalg._operator import Operator, gaussian_block
from jldme.linalg._power import nystrom, pca

Purpose = Literal["rough", "certified", "printed"]
# For each: the default dense limit, the block's columns beyond the rank, the sketch's, and the steps.
_SIZES = {
    # A few iterations, each of one product.
    "rough": (48, 0, 4, 0),
    # A narrow gap needs a wide block and many steps, so dense arrays stay cheaper for longer.
    "certified": (512, 32, 16, 8),
    # Matrix-free wherever there is room for a block and a sketch. The steps are for each doubling of the
    # dimension. With fewer, the exponential of a flat spectrum is so rough that the bounds stop moving.
    "printed": (0, 4, 8, 2),
}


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
        estimates: Whether inner products with the projection come from InnerProductEstimation.
    """

    dim: int
    dense: bool
    block: int
    sketch: int
    steps: int
    estimates: bool = False

    def first_guess(self, key: Array, dtype: Any) -> Array:
        """The block that the first projection starts from."""
        if self.dense:
            return jnp.eye(self.dim, dtype=dtype)
        # Uniform entries sketch as well as Gaussian ones, and are quicker to draw and to compile.
        uniform = quick_uniform(key, (self.dim, self.block + self.sketch), dtype)
        return (2 * uniform - 1) * (3 / self.dim) ** 0.5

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
        top = pca(gain, guess, 1).top(self.block)
        gaussian = gaussian_block(key, guess, self.sketch)
        projection = implicit_projection(gain, k, top, gaussian, self.steps)
        lengths = norm(projection.sketch, axis=0)[None]
        fresh = jnp.where(lengths > 0, divide(projection.sketch, lengths), gaussian)
        return projection, jnp.hstack([top.vectors, fresh])

    def quadratic_forms(
        self, key: Array, gain: Operator, projection: Projection, rows: Matrix
    ) -> Array:
        """`<z_i z_i^T, W>` for `(n, d)` rows: exactly in V, and by a fresh sketch outside."""
        gaussian = gaussian_block(key, projection.sketch, self.sketch)
        return projection_inner_products(gain, projection, rows, gaussian, self.steps)

    def certify(
        self, key: Array, gain: Operator, k: int | Array, projection: Projection, wanted: Array
    ) -> Array:
        """An upper bound on the gain's Ky Fan norm. Infinite where it is costly and not wanted."""
        gains = projection.gains
        if self.dense:
            return leading_sum(gains.values, k)

        def bound(key: Array, guess: Array, _: Array) -> Array:
            return ky_fan_bound(key, gain, k, guess)

        unknown = jnp.full_like(gains.values[0], jnp.inf)
        return loops.update_if(wanted, bound, unknown, key, gains.vectors)


def choose_kernel(dim: int, rank: int | None, dense_limit: int | None, purpose: Purpose) -> Kernel:
    """Pick the kernel for a rank of at most `rank`, which is `None` if only tracing will tell."""
    default_limit, extra, sketch, steps = _SIZES[purpose]
    limit = default_limit if dense_limit is None else dense_limit
    if rank is None and dim > limit:
        raise TypeError(
            f"The rank sizes the arrays above dimension {limit}, so it cannot be traced."
            " Pass a Python integer, or raise dense_limit in Config."
        )
    if rank is None or dim <= max(limit, 2 * rank + sketch):
        return Kernel(dim, True, dim, 0, 0)
    block = min(rank + extra, (dim - sketch) // 2)
    if purpose == "printed":
        return Kernel(dim, False, block, sketch, steps * math.ceil(math.log2(dim)), estimates=True)
    return Kernel(dim, False, block, sketch, steps)
