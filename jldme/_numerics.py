"""Arithmetic that an adversary's magnitudes cannot break."""

import abc
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Once lengths are divided by a scale, those beyond this are clipped. Sums of many squares stay finite.
HORIZON = 1e12


class ImplicitMatrix(abc.ABC):
    """An `(n, d)` matrix that is known by its products. `matmul` takes one on either side."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any: ...

    @abc.abstractmethod
    def matmul(self, block: Array) -> Array:
        """`matrix @ block`, for a `(d, c)` block."""

    @abc.abstractmethod
    def rmatmul(self, weights: Array) -> Array:
        """`weights @ matrix`, for `(n,)` or `(c, n)` weights."""


Matrix: TypeAlias = Array | ImplicitMatrix


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` in full precision; accelerators would otherwise round to TF32 or bfloat16."""
    if isinstance(a, ImplicitMatrix):
        return a.matmul(b)
    if isinstance(b, ImplicitMatrix):
        return b.rmatmul(a)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.jit
def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    zero = jnp.equal(b, 0)
    return jnp.where(zero, 0, a / jnp.where(zero, 1, b))


def as_scale(length: Array) -> Array:
    """Clip a length so that both it and its reciprocal are normal numbers."""
    least = 16 * float(jnp.finfo(length.dtype).tiny)
    return jnp.clip(length, least, 1 / least)


def norm(x: Array, axis: int = -1) -> Array:
    """Euclidean length, without the overflow and underflow of squaring."""
    scale = as_scale(jnp.abs(x).max(axis, keepdims=True))
    return jnp.sqrt(jnp.square(x / scale).sum(axis)) * scale.squeeze(axis)


def total(x: Array) -> Array:
    """The sums along the last axis, as a product. One long sum would slow all others in a program."""
    return matmul(x, jnp.ones(x.shape[-1], x.dtype))


def is_zero(x: Array) -> Array:
    """Whether every value of a matrix is. LLVM would unroll one reduction into thousands of lines."""
    return matmul(jnp.ones(len(x), x.dtype), jnp.abs(x)).sum() == 0


def largest_usable(dtype: Any) -> float:
    """The size up to which there is room left to subtract one number from another."""
    return float(jnp.finfo(dtype).max) / 4


def usable_rows(X: Array) -> Array:
    """Which rows are finite, and not too large for that."""
    return (jnp.abs(X) <= largest_usable(X.dtype)).all(-1)


def unusable(dtype: Any) -> Any:
    """A value that makes its row unusable, and so stands for no row. NaN would upset `debug_nans`."""
    return np.finfo(dtype).max


def product_error(rows: Any) -> float:
    """The relative rounding of inner products of these rows, which grows as the root of d."""
    return 3 * (4 + rows.shape[-1] ** 0.5) * float(jnp.finfo(rows.dtype).eps)


def weighted_mean(X: Array, weights: Array) -> Array:
    """Rows without weight may hold anything. The mean of exact copies is exact."""
    origin = X[weights.argmax()]
    rows = jnp.where(weights[:, None] > 0, X - origin[None], 0)
    return origin + matmul(weights / weights.sum(), rows)


def gaussian(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal numbers. Drawing them in 64 bits would take a bitcast that a TPU lacks."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)
