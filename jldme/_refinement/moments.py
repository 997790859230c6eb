"""The mean, trace and top eigenvalue of the rows in each of some cells, for all cells at once."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jldme._filter import Filter, run_filter, start_filter
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import divide
from jldme._rows.tiles import Tiles, cell_sums, tile_products, tile_sums
from jldme.linalg._bounds import top_eigenvalue_bound
from jldme.linalg._lanczos import Krylov, lanczos

# Each step reads a block twice, so these are few. The bound allows for what they miss.
LANCZOS_STEPS = 8
# The filter drops rows this many deviations out along the top direction, this many times at most.
_OUTLYING, MOST_CUTS = 3.0, 6
# `sqrt(pi / 2)` turns a Gaussian's mean absolute deviation into its standard deviation. Far rows move
# that estimate much less than they move the variance.
_DEVIATION = 1.25


@record
class Moments:
    """The mean and covariance of each of `c` cells.

    Attributes:
        count: The number of rows, or their weight.
        mean: `(c, d)`.
        radius: The root of the covariance's trace.
        spread: The root of its top eigenvalue, from below.
        bound: The same from above, except with a given probability.
        direction: `(c, d)`, the top eigenvector.
    """

    count: Array
    mean: Array
    radius: Array
    spread: Array
    bound: Array
    direction: Array


def deviations(krylov: Krylov, trace: Array, failure: Array | float) -> Array:
    """`(3, c)`: the radius, spread and bound of covariances with these traces and Lanczos steps."""
    variances = jnp.stack([trace, krylov.values[:, -1], top_eigenvalue_bound(krylov, failure)])
    return jnp.sqrt(jnp.clip(variances, 0, trace[None]))


@jax.jit
def _moments(start: Array, tiles: Tiles, squares: Array, kept: Array, failure: Array) -> Moments:
    rows, labels = tiles.rows, tiles.labels
    chex.assert_shape([squares, kept], rows.shape[:2])
    cells = len(start)
    count = cell_sums(kept.sum(-1), labels, cells)
    share = divide(1, count)

    def means(weights: Array) -> Array:
        return cell_sums(share[labels], labels, cells, tile_sums(weights, rows))

    mean, second = means(kept), cell_sums((kept * squares).sum(-1), labels, cells) * share
    trace = jnp.maximum(second - jnp.square(mean).sum(-1), 0)

    def covariances(block: Array) -> Array:
        along = kept * tile_products(rows, block.T[labels])
        # With a second use XLA stores these, and does not work them out for every column.
        centre = cell_sums(along.sum(-1), labels, cells) * share
        return (means(along) - mean * centre[:, None]).T

    krylov = lanczos(covariances, start.T, LANCZOS_STEPS)
    radius, spread, bound = deviations(krylov, trace, failure)
    direction = krylov.expand(krylov.vectors[..., -1])
    return Moments(
        count=count, mean=mean, radius=radius, spread=spread, bound=bound, direction=direction
    )


def filtered_moments(
    starts: Array, tiles: Tiles, squares: Array, least: Array, failure: Array
) -> Moments:
    """Moments of the cells, without the small groups that hide inside them.

    A cell that weighs more than `least` loses the rows that lie over three robust standard deviations
    out along its top direction, if they make more than half of the variance there.

    The rows must be near the origin on the scale of their cells, and `squares` are their squared
    lengths. `starts` is Gaussian, of shape `(MOST_CUTS, cells, d)`.
    """
    cells, rows, labels = starts.shape[1], tiles.rows, tiles.labels

    def score(kept: Array, step: Array) -> Moments:
        return _moments(starts[step], tiles, squares, kept, failure)

    def drop_outlying(state: Filter[Moments], moments: Moments) -> tuple[Array, Moments, Array]:
        kept = state.weights

        def average(values: Array) -> Array:
            return divide(cell_sums((kept * values).sum(-1), labels, cells), moments.count)

        centre = (moments.mean * moments.direction).sum(-1)[labels][:, None]
        along = jnp.abs(tile_products(rows, moments.direction[labels]) - centre)
        far = along > _OUTLYING * _DEVIATION * average(along)[labels][:, None]
        is_cut = (average(jnp.where(far, along**2, 0)) > moments.spread**2 / 2) & (
            moments.count > least
        )
        return jnp.where(far & is_cut[labels][:, None], 0, kept), moments, is_cut.any()

    blank = loops.zeros_like_result(_moments, starts[0], tiles, squares, tiles.weights, failure)
    return run_filter(score, drop_outlying, start_filter(tiles.weights, blank), MOST_CUTS).findings
