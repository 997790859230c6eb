"""Isolation: a score for each row that averages at most 1 over a plausible set."""

import jax.numpy as jnp
from jax import Array

from jldme._certificate._cells import Centres, soft_weights
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import gaussian, matmul, product_error
from jldme._rows.dense import Dense
from jldme._rows.tiles import Tiles
from jldme.linalg._operator import second_moment
from jldme.linalg._power import power_steps

# The levels at which the dual of the nearest references' mean is taken. The last is for groups that
# fall short by only a few rows.
_LEVELS = (2.0, 4.0, 8.0, 16.0, 64.0, 4096.0)
# The g in `(a - e)^2 >= (1 - g) a^2 - e^2 / g`, which bounds a squared distance a^2 that is computed
# with a rounding error e.
_SPLIT = 0.01
# The metric gets so many blocks of directions, each found with the rows that the others have left.
ROUNDS, DIRECTIONS = 2, 16
# A block is a random one times this power of the scatter, which leaves little of the noise.
POWER_STEPS = 2
# While those are found, a row's weight falls to 0 at this isolation.
THRESHOLD = 8.0


@record
class Metric:
    """`M = flat I + directions directions^T`, such that `<M, covariance>` is at most 1 if plausible.

    No set of the rows has a covariance of more than that `rank`.
    """

    flat: Array
    directions: Array
    rank: Array

    def embed(self, offsets: Array) -> Array:
        """Points whose Euclidean distances are those of M."""
        parts = jnp.sqrt(self.flat) * offsets, matmul(offsets, self.directions)
        return jnp.concatenate(parts, axis=-1)


@record
class References:
    """The rows that all others are measured against.

    Attributes:
        rows: `(m, d)`. Those that are not usable count for nothing.
        nearest: So much of their weight belongs to a given plausible set, and lies on average...
        square: ...within this squared distance of its rows.
    """

    rows: Dense
    nearest: Array
    square: Array


def all_references(rows: Dense, members: Array) -> References:
    """All rows, of which a plausible set has so many."""
    return References(rows=rows, nearest=members, square=jnp.full_like(members, 2))


def drawn_references(rows: Dense, hits: Array, failure: Array | float) -> References:
    """Independent draws, of which so many are expected in a plausible set."""
    nearest = jnp.floor(hits - jnp.sqrt(2 * hits * jnp.log(hits / failure)) - 1)
    return References(rows=rows, nearest=nearest, square=1 + hits / nearest)


@record
class _Seen:
    """The references from the entry of that `label`: `points`, and their `squares` from below."""

    label: Array
    points: Array
    squares: Array


def isolation(cells: Tiles, centres: Centres, references: References, metric: Metric) -> Array:
    """A lower bound on each row's mean squared distance to its nearest references, over `square`.

    Products cancel far from their origin, so each cell sees the references from its own entry.
    """
    usable, error = references.rows.usable, product_error(cells.rows)
    safe = 1 - error * (1 + error * metric.rank * 4 * (ROUNDS + 1) / _SPLIT)
    square = references.square / (1 - _SPLIT)

    def seen_from(label: Array, _: _Seen | None = None) -> _Seen:
        offsets = centres.offsets(references.rows.values, label[None])
        points = metric.embed(jnp.where(usable[:, None], offsets, 0))
        squares = jnp.where(usable, safe * jnp.square(points).sum(-1), jnp.inf)
        return _Seen(label=label, points=points, squares=squares)

    def measure(seen: _Seen, offsets: Array, _: Array) -> Array:
        points = metric.embed(offsets)
        squares = safe * jnp.square(points).sum(-1)[:, None] + seen.squares[None]
        squares = jnp.maximum(squares - 2 * matmul(points, seen.points.T), 0) * (1 / square)
        # For any level L, the k least of some numbers average at least `L - sum (L - number)_+ / k`.
        duals = (
            level * (1 - product_error(squares))
            - references.rows.weigh(jnp.maximum(level - squares, 0)).sum(-1) / references.nearest
            for level in _LEVELS
        )
        return jnp.stack(list(duals)).max(0, initial=0)

    def visit(seen: _Seen, i: Array) -> tuple[_Seen, Array]:
        label, offsets = cells.labels[i], cells.rows[i]
        seen = loops.update_if((label >= 0) & (label != seen.label), seen_from, seen, label)
        return seen, loops.update_if(label >= 0, measure, 0 * offsets[:, 0], seen, offsets)

    blank = loops.zeros_like_result(seen_from, cells.labels[0])
    start = _Seen(label=jnp.int32(-1), points=blank.points, squares=blank.squares)
    return jnp.where(
        cells.real, loops.scan(visit, start, jnp.arange(len(cells.labels)))[1], jnp.inf
    )


@record
class _Fit:
    """The `blocks` of directions so far, and the isolation `scores` before the last of them."""

    blocks: Array
    scores: Array


def fit_metric(
    key: Array, cells: Tiles, centres: Centres, pilot: References, rank: Array
) -> tuple[Metric, Array]:
    """The identity, and the directions in which rows that it keeps stray from their entries.

    Any metric keeps the claim true, so a pilot sample will do. Its isolations are returned too.
    """
    d = pilot.rows.shape[1]
    z, width = cells.rows.reshape(-1, d), min(DIRECTIONS, d)
    sketches = gaussian(key, (ROUNDS, d, width), z.dtype)

    def as_metric(blocks: Array, parts: Array) -> Metric:
        directions = blocks.transpose(1, 0, 2).reshape(d, -1)
        return Metric(flat=1 / (parts * rank), directions=directions / jnp.sqrt(parts), rank=rank)

    def add_directions(state: _Fit, i: Array) -> tuple[_Fit, None]:
        metric = as_metric(state.blocks, 1 + i.astype(z.dtype))
        scores = isolation(cells, centres, pilot, metric)
        scatter = second_moment(
            z, (cells.weights * soft_weights(scores, THRESHOLD)).ravel(), dense=False
        )
        block = power_steps(scatter, sketches[i], POWER_STEPS)
        # The last iteration is only for its scores. Its block has no place, and is dropped.
        return _Fit(blocks=state.blocks.at[i].set(block, mode="drop"), scores=scores), None

    start = _Fit(blocks=0 * sketches, scores=0 * cells.rows[..., 0])
    end, _ = loops.scan(add_directions, start, jnp.arange(ROUNDS + 1))
    return as_metric(end.blocks, jnp.asarray(1 + ROUNDS, z.dtype)), end.scores
