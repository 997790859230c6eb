"""The action of a matrix exponential, and the sketch that the paper builds from it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import public_record
from jldme._numerics import Matrix, divide, matmul, norm
from jldme.linalg._lanczos import lanczos
from jldme.linalg._operator import Operator, scaled

# The rounding of an exponential's action in epsilons, to which the operator's norm adds.
_ROUNDING = 16


@public_record
class ScaledBlock:
    """The block `exp(log_scale) * block`, which may be far too large or small for a float.

    Attributes:
        block: `(d, b)`, with columns of length at most 1.
        log_scale: A scalar.
    """

    block: Array
    log_scale: Array


def exponential_action(operator: Operator, block: Array, steps: int) -> tuple[ScaledBlock, Array]:
    """`exp(operator) @ block`, and an estimate of its error as a part of its Frobenius norm."""
    krylov = lanczos(operator, block, steps, reorthogonalise=True)
    start = krylov.vectors[:, 0, :] * norm(block, axis=0)[:, None]
    logs = jnp.log(jnp.abs(start)) + krylov.values
    log_scale = jnp.maximum(logs.max(), jnp.finfo(block.dtype).min / 4)
    log_scale += 0.5 * math.log(logs.shape[1])
    coefficients = jnp.sign(start) * jnp.exp(logs - log_scale)
    coordinates = (krylov.vectors * coefficients[:, None]).sum(-1)
    # The series was cut off at about the size of its last term.
    last = coordinates[:, -1] * jnp.minimum(krylov.lengths[-1], 1) * float(steps < len(block))
    rounding = jnp.finfo(block.dtype).eps * (_ROUNDING + jnp.abs(krylov.values).max())
    error = rounding + divide(norm(last), norm(coordinates.ravel()))
    return ScaledBlock(block=krylov.expand(coordinates).T, log_scale=log_scale), error


def root_sketch(operator: Operator, gaussian: Array, steps: int) -> tuple[ScaledBlock, Array]:
    """`Q = exp(operator / 2) gaussian / sqrt(columns)`, so that `E[Q Q^T] = exp(operator)`."""
    half = scaled(operator, jnp.asarray(0.5, gaussian.dtype))
    return exponential_action(half, gaussian / math.sqrt(gaussian.shape[1]), steps)


def log_trace(sketch: ScaledBlock) -> Array:
    """The logarithm of `Tr(Q Q^T)`."""
    return 2 * (jnp.log(norm(sketch.block.ravel())) + sketch.log_scale)


def log_inner_products(
    operator: Operator, factors: Matrix, gaussian: Array, steps: int
) -> tuple[Array, Array]:
    """InnerProductEstimation: `log <U_i U_i^T, exp(operator)>` for `(n, r, d)` or `(n, d)` factors.

    Also the logarithm of the sketch's error in each, for `Tr(U_i U_i^T) = 1`.
    """
    with jax.named_scope("InnerProductEstimation"):
        Q, error = root_sketch(operator, gaussian, steps)
        lengths = norm(matmul(factors, Q.block).reshape(factors.shape[0], -1))
    return 2 * (jnp.log(lengths) + Q.log_scale), 2 * jnp.log(error) + log_trace(Q)
