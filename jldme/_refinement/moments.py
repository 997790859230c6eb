"""Sums and moments over disjoint groups of rows, for all groups at once."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import weighted_sum
from jldme._rows.tiles import Tiles, cell_sums
from jldme.linalg._bounds import top_eigenvalue_bound
from jldme.linalg._lanczos import Krylov, lanczos

LANCZOS_STEPS = 8
# The filter drops rows this many deviations out along the top direction, this many times at most.
_OUTLYING, MOST_CUTS = 3.0, 6
# A Gaussian's standard deviation over its mean absolute deviation, which far rows barely move.
_DEVIATION = 1.25


@record
class Moments:
    """The mean and covariance of each of `c` cells.

    Attributes:
        count: The number of rows.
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


def _along(rows: Array, labels: Array, vectors: Array) -> Array:
    """The inner product of each row with its cell's vector."""
    return (rows * vectors[labels][:, None]).sum(-1)


@jax.jit
def _moments(start: Array, tiles: Tiles, squares: Array, kept: Array, failure: Array) -> Moments:
    rows, labels = tiles.rows, tiles.labels
    chex.assert_shape([squares, kept], rows.shape[:2])
    cells, kept = len(start), kept.astype(rows.dtype)
    count = cell_sums(kept.sum(-1), labels, cells)
    share = 1 / jnp.maximum(count, 1)

    def means(weights: Array) -> Array:
        return cell_sums(share[labels], labels, cells, weighted_sum(weights, rows))

    mean, second = means(kept), cell_sums((kept * squares).sum(-1), labels, cells) * share
    trace = jnp.maximum(second - jnp.square(mean).sum(-1), 0)

    def covariances(block: Array) -> Array:
        along = kept * _along(rows, labels, block.T)
        # With a second use XLA stores these, and does not work them out for every column.
        centre = cell_sums(along.sum(-1), labels, cells) * share
        return (means(along) - mean * centre[:, None]).T

    krylov = lanczos(covariances, start.T, LANCZOS_STEPS)
    radius, spread, bound = deviations(krylov, trace, failure)
    direction = krylov.expand(krylov.vectors[..., -1])
    return Moments(
        count=count, mean=mean, radius=radius, spread=spread, bound=bound, direction=direction
    )


@record
class _Filter:
    """The `moments` of the last of some `turns`, the rows `kept` after it, and whether it `cut` any."""

    moments: Moments
    kept: Array
    cut: Array
    turns: Array


def filtered_moments(
    starts: Array, tiles: Tiles, squares: Array, least: Array, failure: Array
) -> Moments:
    """Moments of the cells, without the small groups that hide inside them.

    A cell of more than `least` rows loses those that lie far out along its top direction, if they
    make most of the variance there. Only the rows that are `kept` count. They must be near the
    origin on the scale of their cells. `starts` is Gaussian, of shape `(MOST_CUTS, cells, d)`.
    """
    cells, rows, labels = starts.shape[1], tiles.rows, tiles.labels

    def look_and_cut(state: _Filter) -> _Filter:
        moments = _moments(starts[state.turns], tiles, squares, state.kept, failure)
        count = jnp.maximum(moments.count, 1)
        centre = (moments.mean * moments.direction).sum(-1)[labels][:, None]
        along = jnp.where(state.kept, jnp.abs(_along(rows, labels, moments.direction) - centre), 0)
        deviation = _DEVIATION * cell_sums(along.sum(-1), labels, cells) / count
        far = along > _OUTLYING * deviation[labels][:, None]
        blame = cell_sums(jnp.where(far, along**2, 0).sum(-1), labels, cells) / count
        guilty = (blame > moments.spread**2 / 2) & (count > least)
        kept = state.kept & ~(far & guilty[labels][:, None])
        return _Filter(moments=moments, kept=kept, cut=guilty.any(), turns=state.turns + 1)

    blank = loops.zeros_like_result(_moments, starts[0], tiles, squares, tiles.real, failure)
    start = _Filter(moments=blank, kept=tiles.real, cut=jnp.array(True), turns=jnp.int32(0))
    end = loops.while_loop(lambda state: state.cut & (state.turns < MOST_CUTS), look_and_cut, start)
    return end.moments
