"""Which entry explains a row.

Expanding `|x - c|^2` turns all distances into one matrix product, but cancels far from the origin.
So the entries are taken in neighbourhoods, each with one of them for its origin. Most data has a
single neighbourhood, and costs a single pass.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._numerics import as_unit, matmul
from jldme._record import record
from jldme.stages._entries import Entries

# An entry shares an origin that is at most this many times its own scale away.
_NEIGHBOURHOOD = 100.0
# Scales in one pass differ by at most this factor, so that their squares fit in a float.
_SCALES = 1e10
# Entries in one pass. Their distances from the rows are held at once.
_WIDEST_PASS = 64


@record
class _Sweep:
    """Each row's best `labels` so far and their `distances`, and the entries still `waiting`."""

    labels: Array
    distances: Array
    waiting: Array


def nearest_entry(X: Array, entries: Entries | Candidates, valid: Array) -> Array:
    """The nearest entry that may reach each row, or -1. Rounding errs on the side of reaching.

    No entry counts as nearer than its core's size, so a wide one takes no rows from a tight one
    inside it.
    """
    means, slots = entries.means, len(valid)
    core = jnp.hypot(entries.radius / 2, entries.spread)
    rounding = 16 * jnp.finfo(X.dtype).eps

    def distances_to(mean: Array) -> Array:
        return jnp.abs(means - mean[None]).max(-1)

    def gap(mean: Array) -> Array:
        distances = distances_to(mean)
        return jnp.where(valid & (distances > 0), distances, jnp.inf).min()

    # An entry needs only as much resolution as tells it from the next one. Distances are
    # in the maximum norm, which cannot overflow.
    gaps = lax.map(gap, means, batch_size=min(slots, 4 * _WIDEST_PASS))
    scale = jnp.maximum(entries.radius / X.shape[1] ** 0.5, jnp.where(gaps < jnp.inf, gaps, 0))
    scale = as_unit(scale)

    def one_pass(state: _Sweep) -> _Sweep:
        first = jnp.where(state.waiting, scale, jnp.inf).argmin()
        origin, unit = means[first], scale[first]
        near = (distances_to(origin) / _NEIGHBOURHOOD <= scale) & (scale / _SCALES <= unit)
        near = (state.waiting & near) | (jnp.arange(slots) == first)
        taken, index = lax.top_k(near.astype(X.dtype), min(slots, _WIDEST_PASS))
        taken = taken > 0

        rows = (X - origin[None]) / unit
        centres = jnp.where(taken[:, None], (means[index] - origin[None]) / unit, 0)
        lengths = jnp.square(rows).sum(-1)[:, None] + jnp.square(centres).sum(-1)[None]
        squares = lengths - 2 * matmul(rows, centres.T)
        limit, floor = (jnp.square(x[index] / unit)[None] for x in (entries.reach, core))
        inside = taken[None] & (squares <= limit + rounding * lengths)
        squares = jnp.where(inside, jnp.maximum(squares, floor), jnp.inf)
        least = squares.min(-1)
        # Two minima are several times faster on a CPU than one argmin.
        winner = jnp.where(squares == least[:, None], index.astype(X.dtype)[None], slots).min(-1)
        distances = unit * jnp.sqrt(least)
        return _Sweep(
            labels=jnp.where(distances < state.distances, winner.astype(jnp.int32), state.labels),
            distances=jnp.minimum(distances, state.distances),
            waiting=state.waiting.at[index].min(~taken),
        )

    start = _Sweep(
        labels=jnp.full(len(X), -1, jnp.int32),
        distances=jnp.full(len(X), jnp.inf, X.dtype),
        waiting=valid,
    )
    return lax.while_loop(lambda state: state.waiting.any(), one_pass, start).labels


def residuals(X: Array, labels: Array, entries: Entries | Candidates) -> tuple[Array, Array, Array]:
    """Rows relative to their entries, in units of the reach; their squared lengths; the labels.

    A row that turns out to be beyond reach gets the label -1.
    """
    rows = (X - entries.means[labels]) * (1 / as_unit(entries.reach))[labels][:, None]
    # The clip keeps a row that rounding let in from overflowing; it is out of reach either way.
    rows = jnp.where(labels[:, None] >= 0, jnp.clip(rows, -2, 2), 0)
    squares = jnp.square(rows).sum(-1)
    return rows, squares, jnp.where(squares <= 1, labels, -1)
