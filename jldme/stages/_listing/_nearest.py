"""Which entry explains a row.

Expanding `|x - c|^2` turns all distances into one matrix product, but cancels far from the origin.
So the entries are taken in neighbourhoods, each with one of them for its origin. Most data has a
single neighbourhood, and costs a single pass.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, matmul

# An entry shares an origin that is at most this many times its own scale away.
_NEIGHBOURHOOD = 100.0
# Scales in one pass differ by at most this factor, so that their squares fit in a float.
_SCALES = 1e10
_WIDEST_PASS = 128


def nearest_entry(
    X: Array, means: Array, reach: Array, radius: Array, spread: Array, valid: Array
) -> Array:
    """The nearest entry that may reach each row, or -1. Rounding errs on the side of reaching.

    No entry counts as nearer than its core's size, so a wide one takes no rows from a tight one
    inside it.
    """
    slots, core = len(means), jnp.hypot(radius / 2, spread)
    rounding = 16 * jnp.finfo(X.dtype).eps

    def distances_to(mean: Array) -> Array:
        return jnp.where(valid, jnp.abs(means - mean[None]).max(-1), jnp.inf)

    def gap(mean: Array) -> Array:
        distances = distances_to(mean)
        return jnp.where(distances > 0, distances, jnp.inf).min()

    # An entry needs only as much resolution as tells it from the next one. Distances are
    # in the maximum norm, which cannot overflow.
    gaps = lax.map(gap, means)
    scale = as_unit(jnp.maximum(radius / X.shape[1] ** 0.5, jnp.where(gaps < jnp.inf, gaps, 0)))

    def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, scores, waiting = state
        first = jnp.where(waiting, scale, jnp.inf).argmin()
        origin, unit = means[first], scale[first]
        near = (distances_to(origin) / _NEIGHBOURHOOD <= scale) & (scale / _SCALES <= unit)
        near = (waiting & near).at[first].set(True)
        taken, index = lax.top_k(near.astype(X.dtype), min(slots, _WIDEST_PASS))
        taken = taken > 0

        rows = (X - origin[None]) / unit
        centres = jnp.where(taken[:, None], (means[index] - origin[None]) / unit, 0)
        lengths = jnp.square(rows).sum(-1)[:, None] + jnp.square(centres).sum(-1)[None]
        squares = lengths - 2 * matmul(rows, centres.T)
        limit, floor = (jnp.square(x[index] / unit)[None] for x in (reach, core))
        inside = taken[None] & (squares <= limit + rounding * lengths)
        squares = jnp.where(inside, jnp.maximum(squares, floor), jnp.inf)
        least = squares.min(-1)
        # Two minima are several times faster on a CPU than one argmin.
        winner = jnp.where(squares == least[:, None], index.astype(X.dtype)[None], slots).min(-1)
        lowest = unit * jnp.sqrt(least)
        labels = jnp.where(lowest < scores, winner.astype(jnp.int32), labels)
        return labels, jnp.minimum(lowest, scores), waiting.at[index].min(~taken)

    state = jnp.full(len(X), -1, jnp.int32), jnp.full(len(X), jnp.inf, X.dtype), valid
    return lax.while_loop(lambda s: s[2].any(), one_pass, state)[0]


def residuals(X: Array, labels: Array, means: Array, unit: Array) -> tuple[Array, Array]:
    """Rows relative to their entries, in those entries' units, and their lengths. 0 for label -1."""
    rows = (X - means[labels]) * (1 / as_unit(unit))[labels][:, None]
    # The clip keeps a row that rounding let in from overflowing; it is out of reach either way.
    rows = jnp.where(labels[:, None] >= 0, jnp.clip(rows, -2, 2), 0)
    return rows, jnp.sqrt(jnp.square(rows).sum(-1))
