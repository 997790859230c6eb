"""The paper's cost at rank one: the top variance of some weights, and the directions that make it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import record
from jldme._numerics import Matrix, divide, gaussian, matmul
from jldme._weights import quantile
from jldme.linalg._operator import apply, second_moment
from jldme.linalg._power import power_steps

# A sketch of so many columns seldom misses a direction by more than a small factor.
COLUMNS = 8


@record
class Spectrum:
    """What some weights look like.

    Attributes:
        mean: `(d,)`.
        sketch: `(d, COLUMNS)`, a B for which `M = B B^T` has trace 1 and leans on the top directions.
        centre: The median of the rows times B, column by column. A minority cannot move it far.
        scores: Each row's `|z B - centre|^2`.
        variance: The weights' variance under M, which is the top one from below.
    """

    mean: Array
    sketch: Array
    centre: Array
    scores: Array
    variance: Array


def median(values: Array, weights: Array) -> Array:
    return quantile(values - values.min(), weights, weights.sum() / 2) + values.min()


def spectrum(key: Array, rows: Matrix, weights: Array) -> Spectrum:
    """M is a power of the covariance, so that many directions of equal variance are seen at once."""
    weights = divide(weights, weights.sum())
    mean, moment = matmul(weights, rows), second_moment(rows, weights, dense=False)

    def covariance(block: Array) -> Array:
        return apply(moment, block) - mean[:, None] * matmul(mean, block)[None]

    # With a power that grows as the logarithm of the rank, the variance errs by a constant factor.
    steps = 2 + math.ceil(math.log(min(rows.shape)) / 3)
    sketch = power_steps(covariance, gaussian(key, (len(mean), COLUMNS), rows.dtype), steps)
    coordinates = matmul(rows, sketch)
    centre = jax.vmap(median, (1, None))(coordinates, weights)
    scores, squares = (
        jnp.square(coordinates - point[None]).sum(-1) for point in (centre, matmul(mean, sketch))
    )
    return Spectrum(
        mean=mean, sketch=sketch, centre=centre, scores=scores, variance=matmul(weights, squares)
    )
