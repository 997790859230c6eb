"""The public kernels after their checks. `column` has the operator's height and type."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._numerics import as_scale, norm
from jldme.linalg import _power
from jldme.linalg._exponential import (
    ScaledBlock,
    exponential_action,
    log_inner_products,
    log_trace,
    root_sketch,
)
from jldme.linalg._fantope import Projection, implicit_projection
from jldme.linalg._operator import Operator, gaussian_block
from jldme.linalg._power import Eigenpairs, leading_pairs

# A product this many times the sketch's error is still right to within the sketch's own noise.
_CLEARANCE = 4


def power_method(operator: Operator, key: Array, column: Array, *, steps: int) -> Eigenpairs:
    return _power.power_method(operator, gaussian_block(key, column, 1), steps)


def pca(operator: Operator, key: Array, column: Array, *, rank: int, steps: int) -> Eigenpairs:
    return _power.pca(operator, gaussian_block(key, column, rank), steps)


def expm_action(
    operator: Operator, block: Array, column: Array, *, steps: int
) -> tuple[ScaledBlock, Array]:
    block = block.astype(np.promote_types(block.dtype, column.dtype))
    scale = as_scale(jnp.abs(block).max())
    result, error = exponential_action(operator, block / scale, steps)
    return ScaledBlock(block=result.block, log_scale=result.log_scale + jnp.log(scale)), error


def estimate_log_trace(
    operator: Operator, key: Array, column: Array, *, sketch_size: int, steps: int
) -> tuple[Array, Array]:
    sketch, error = root_sketch(operator, gaussian_block(key, column, sketch_size), steps)
    return log_trace(sketch), error


def estimate_log_inner_products(
    operator: Operator, key: Array, column: Array, factors: Array, *, sketch_size: int, steps: int
) -> Array:
    gaussian = gaussian_block(key, column, sketch_size)
    logs, log_error = log_inner_products(operator, factors.swapaxes(1, 2), gaussian, steps)
    floor = log_error + 2 * jnp.log(_CLEARANCE * norm(factors.reshape(len(factors), -1)))
    return jnp.where(logs >= floor, logs, jnp.nan)


def fantope_projection(
    G: Operator, key: Array, column: Array, *, k: int, sketch_size: int, steps: int
) -> Projection:
    top_key, sketch_key = jax.random.split(key)
    # Holding more pairs than k keeps the rest of the spectrum clear of the cap.
    top = leading_pairs(G, gaussian_block(top_key, column, min(2 * k + 2, len(column))), steps)
    return implicit_projection(G, k, top, gaussian_block(sketch_key, column, sketch_size), steps)
