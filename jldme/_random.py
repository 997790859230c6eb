"""Random numbers from a hash of a key's bits.

Every use of JAX's generator is a loop of some ten kernels to compile, and of some 90 operations on a
CPU. So a call splits the user's key with that generator once, and its stages draw from these.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The shifts and factors of MurmurHash3's finaliser.
_MURMUR = (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)
# A uniform number has as many bits as a float32 has after the point.
_BITS = np.finfo(np.float32).nmant


def scrambled(bits: Array) -> Array:
    """Unsigned 32-bit words through MurmurHash3's finaliser."""
    for shift, factor in _MURMUR:
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits


def _words(key: Array, *shape: int) -> Array:
    bits = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    for word in jax.random.key_data(key):
        bits = scrambled(bits ^ word)
    return bits


def _as_fraction(words: Array, dtype: Any) -> Array:
    return (words >> (32 - _BITS)).astype(dtype) * 2.0**-_BITS


def quick_split(key: Array, count: int) -> Array:
    """`jax.random.split` in one operation."""
    bits = _words(key, count, len(jax.random.key_data(key)))
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key))


def as_uniform(keys: Array, dtype: Any) -> Array:
    """A number in [0, 1) from the bits of each key that a split has just made."""
    return _as_fraction(jax.random.key_data(keys)[..., 0], dtype)


def quick_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers in [0, 1)."""
    return _as_fraction(_words(key, *shape), dtype)


def quick_gaussian(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal numbers, by inversion from the midpoints of `2^23` equal intervals."""
    signed = 2 * quick_uniform(key, shape, jnp.float32) - (1 - 2.0**-_BITS)
    return (math.sqrt(2) * jax.lax.erf_inv(signed)).astype(dtype)
