"""Arithmetic that an adversary's magnitudes cannot break."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; accelerators would otherwise round to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.jit
def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    zero = jnp.equal(b, 0)
    return jnp.where(zero, 0, a / jnp.where(zero, 1, b))


def as_unit(length: Array) -> Array:
    """Clip a length so that both it and its reciprocal are normal numbers."""
    least = 16 * float(jnp.finfo(length.dtype).tiny)
    return jnp.clip(length, least, 1 / least)


def norm(x: Array, axis: int = -1) -> Array:
    """Euclidean length, without the overflow and underflow of squaring."""
    unit = as_unit(jnp.abs(x).max(axis, keepdims=True))
    return jnp.sqrt(jnp.square(x / unit).sum(axis)) * unit.squeeze(axis)


def usable_rows(X: Array) -> Array:
    """Rows that are finite, with room left to subtract one from another."""
    return (jnp.abs(X) <= jnp.finfo(X.dtype).max / 4).all(-1)


@jax.jit
def quantile(values: Array, weights: Array, mass: ArrayLike) -> Array:
    """The least of the non-negative `values` with `mass` of the weight at or below it.

    Infinite if the weight falls short. It is found bit by bit, which is exact at any scale and far
    faster than a sort.
    """
    bits = jnp.finfo(values.dtype).bits
    integer = np.dtype(f"int{bits}").type
    codes = lax.bitcast_convert_type(jnp.abs(values), integer)

    def next_bit(i: Array, found: Array) -> Array:
        trial = found | (integer(1 << (bits - 2)) >> i.astype(integer))
        return jnp.where(jnp.where(codes < trial, weights, 0).sum() < mass, trial, found)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(bits - 1), next_bit, integer(0))
    infinity = np.array(np.inf, values.dtype).view(integer)
    return lax.bitcast_convert_type(jnp.minimum(found, infinity), values.dtype)


@jax.jit
def cheapest(scores: Array, budget: Array, mass: ArrayLike = 1.0) -> Array:
    """The weights of the given mass, within budget, of least total score. Ties share evenly."""
    threshold = quantile(scores, budget, mass)
    below = jnp.where(scores < threshold, budget, 0)
    tied = jnp.where(scores == threshold, budget, 0)
    return below + tied * jnp.clip(divide(mass - below.sum(), tied.sum()), 0, 1)


def fraction_from(key: Array, dtype: DTypeLike) -> Array:
    """A uniform number in [0, 1) from a key that `split` made, whose bits are already random.

    Every call of the generator would add about a tenth of a second to the compile time.
    """
    return (jax.random.key_data(key)[-1] >> 8).astype(dtype) / 2**24


def spaced_sample(expected: Array, offsets: Array) -> tuple[Array, Array]:
    """Draw index i `expected[i]` times on average, from one uniform offset for each draw.

    Returns the indices, and which draws are real: those come first.
    """
    total = jnp.cumsum(expected)
    marks = jnp.arange(len(offsets), dtype=total.dtype) + offsets
    index = jnp.minimum(jnp.searchsorted(total, marks, side="right"), len(total) - 1)
    return index, (marks < total[-1]) & (expected[index] > 0)


def compact(offset: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Weights on `count` indices, unbiased over a uniform `offset`.

    A share of at least 1/count is kept as it is.
    """
    if count >= len(weights):
        return jnp.arange(len(weights)), weights
    chance = jnp.minimum(weights * divide(count, weights.sum()), 1)
    index, real = spaced_sample(chance, jnp.full(count, offset))
    return index, jnp.where(real, jnp.maximum(weights[index], weights.sum() / count), 0)
