"""The joint projection onto pairs `(M, W)` with `Tr M + Tr W = 1` and `|W| <= Tr W / k`."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._result import public_record
from jldme.linalg._fantope import Projection
from jldme.linalg._matrices import DiagonalMatrix


@public_record
class JointProjection:
    """The pair `(share * M, (1 - share) * W)`.

    Attributes:
        M: The projection of F alone, with k = 1. It has trace 1.
        W: The projection of G alone. It has trace 1.
        share: The trace that goes to M.
    """

    M: Projection | DiagonalMatrix
    W: Projection
    share: Array


def diagonal_projection(gains: Array) -> tuple[DiagonalMatrix, Array]:
    """The projection of a diagonal gain with k = 1, and its log-partition, in linear time."""
    return DiagonalMatrix(diagonal=jax.nn.softmax(gains)), jax.nn.logsumexp(gains)


def shares(gamma: Array, zeta: Array) -> Array:
    """The traces of M and W, from the log-partitions of their separate projections."""
    return jax.nn.softmax(jnp.stack([gamma, zeta]))
