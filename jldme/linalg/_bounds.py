"""Upper bounds on eigenvalues from products alone, each with a stated failure probability."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._numerics import as_scale
from jldme.linalg._factor import triangular
from jldme.linalg._lanczos import Krylov, lanczos
from jldme.linalg._operator import Operator, apply, deflated, gaussian_block
from jldme.linalg._power import exact_eigenpairs, pca

# So small that thousands of iterations may each ask for a bound.
KY_FAN_FAILURE = 1e-6


def top_eigenvalue_bound(krylov: Krylov, failure: float | Array) -> Array:
    """For each Gaussian start, a number that the top eigenvalue exceeds with chance `failure`.

    The next Lanczos vector is `p(A) start` for `p(t) = prod(t - values) / prod(lengths)`, and has
    length 1. So `p(top)` is at most 1 over the start's part along the top eigenvector, and that
    part is below `failure * sqrt(pi / 2d)` with probability at most `failure`.
    """
    dim, dtype = krylov.basis.shape[-1], krylov.basis.dtype
    top = krylov.values[:, -1:]
    grid = top + as_scale(jnp.abs(top)) * np.geomspace(1e-5, 1e3, 128, dtype=dtype)[None]
    tiny = jnp.finfo(dtype).tiny
    factors = jnp.log(jnp.maximum(grid[None] - krylov.values.T[..., None], tiny))
    log_p = (factors - jnp.log(krylov.lengths)[..., None]).sum(0)
    excluded = log_p > jnp.log(math.sqrt(2 * dim / math.pi) / failure)
    return jnp.where(excluded, grid, jnp.inf).min(-1)


def power_method_margin(dim: int, steps: int, failure: float) -> float:
    """The top eigenvalue exceeds this multiple of the power method's with chance `failure`.

    The bound is Kuczynski and Wozniakowski's, for a Gaussian start multiplied `steps` times.
    """
    return (0.824 * math.sqrt(dim) / failure) ** (1 / (steps + 0.5))


def leading_sum(values: Array, k: int | Array) -> Array:
    """The sum of the first `k` values, for a `k` that may be traced."""
    return jnp.where(jnp.arange(len(values), dtype=jnp.int32) < k, values, 0).sum()


def ky_fan_bound(key: Array, operator: Operator, k: int | Array, guess: Array) -> Array:
    """Bound the sum of the top `k` eigenvalues, except with probability `KY_FAN_FAILURE`.

    In a basis that starts with the Ritz vectors grown from `guess`, replacing the last diagonal
    block by a bound on its norm can only raise eigenvalues, and leaves a small matrix.
    """
    ritz = pca(operator, guess, 4)
    residual = apply(operator, ritz.vectors) - ritz.vectors * ritz.values[None]
    coupling = triangular(residual)
    krylov = lanczos(deflated(operator, ritz.vectors), gaussian_block(key, guess, 1), 64)
    rest = top_eigenvalue_bound(krylov, KY_FAN_FAILURE)[0]
    eye = jnp.eye(len(coupling), dtype=guess.dtype)
    small = jnp.block([[jnp.diag(ritz.values), coupling.T], [coupling, rest * eye]])
    return ky_fan_norm(small, k)


def ky_fan_norm(matrix: Array, k: int | Array) -> Array:
    """The sum of the top `k` eigenvalues."""
    return leading_sum(exact_eigenpairs(matrix).values, k)
