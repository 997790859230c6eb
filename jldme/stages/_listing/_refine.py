"""Guarded refinement: widen every entry from its core to all the rows that it explains."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, divide, norm
from jldme._record import choose
from jldme.stages._entries import Entries, noise, without
from jldme.stages._listing._cells import cell_sums
from jldme.stages._listing._filter import filter_cells
from jldme.stages._listing._nearest import nearest_entry, residuals

# Rows this many radii away may still join: a core holds only the nearest rows of a heavy tail.
_SEARCH = 8.0
_BINS = 2048
MOST_STEPS = 16


def _cell_reach(labels: Array, distance: Array, least: Array, expected: Array) -> Array:
    """Where each cell ends: past its `least` nearest rows, and the tail of its `expected` nearest."""
    slots = len(expected)
    bins = jnp.minimum(distance * _BINS, _BINS - 1).astype(jnp.int32)
    places = jnp.where(labels >= 0, labels, slots) * _BINS + bins
    counts = jnp.zeros(slots * _BINS, jnp.int32).at[places].add(1, mode="drop")
    within = counts.reshape(slots, _BINS).cumsum(-1).astype(distance.dtype)
    expected = jnp.minimum(expected, within[:, -1])
    ranks = jnp.stack([jnp.minimum(least, expected), 0.5 * expected, 0.85 * expected])
    nearest, median, high = (within[None] < ranks[..., None]).astype(distance.dtype).sum(-1) + 1
    return jnp.minimum(jnp.maximum(nearest, median + 4 * (high - median) + 2) / _BINS, 1)


def _settle(
    X: Array, entries: Entries, search: Array, alpha: Array, steps: int
) -> tuple[Array, Array, Array]:
    """Alternate cells and their means until the means rest. Returns means, labels and reach."""
    n, slots = len(X), len(search)
    expected = jnp.maximum(entries.weight, alpha) * n
    # A move that the core's own sampling error explains is no reason to go on.
    small = (1.25 * noise(entries) + entries.spread / 4) / search

    def reassign(state: tuple) -> tuple:
        centres, _, _, _, t = state
        labels = nearest_entry(X, centres, search, entries.radius, entries.spread, entries.valid)
        rows, distance = residuals(X, labels, centres, search)
        labels = jnp.where(distance <= 1, labels, -1)
        reach = _cell_reach(labels, distance, alpha * n, expected)
        labels = jnp.where(distance <= reach[labels], labels, -1)
        ones = jnp.ones(n, X.dtype)
        total, count = cell_sums(ones, labels, slots, rows), cell_sums(ones, labels, slots)
        shift = total / jnp.maximum(count, 1)[:, None]
        moved = jnp.linalg.norm(shift, axis=-1) > jnp.where(t == 0, small, small / 32)
        return centres + search[:, None] * shift, labels, reach, moved.any(), t + 1

    state = entries.means, jnp.zeros(n, jnp.int32), search, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda s: s[3] & (s[4] < steps), reassign, state)[:3]


def _trusted(core: Entries, wide: Entries, alpha: Array, refined: Array | bool) -> Array:
    """The guard. Either way, the mean moves by at most a constant times the core's spread."""
    shift = norm(wide.means - core.means)
    chance = jnp.maximum(core.radius, wide.radius) * lax.rsqrt(jnp.maximum(core.count, 1))
    wider = divide(wide.spread, core.spread)
    stayed = (shift <= 1.25 * chance + core.spread / 2) & (wider <= jnp.where(refined, 2, 4))
    # A core holds only the nearest rows of a long tail, so its spread may grow with its radius.
    growth = jnp.clip(divide(wide.radius, core.radius), 1, jnp.where(refined, 1, 3))
    as_tight = (wider <= 1.25 * growth) & (shift <= 3 * core.spread)
    # Growing both wider and heavier than the core calls for is the mark of rows that do not belong.
    swollen = (wide.weight > 1.25 * jnp.maximum(core.weight, alpha)) & (wider > 1.25)
    return core.valid & (stayed | as_tight) & ~swollen


def refine(
    keys: Array, X: Array, entries: Entries, alpha: Array, refined: Array | bool, steps: int
) -> Entries:
    """Replace each entry by the mean of its cell, if the guard agrees.

    An entry is dropped only if tighter entries have taken its rows, and one of them lies within
    two of its spreads.
    """
    n, search = len(X), as_unit(_SEARCH * entries.radius)
    centres, labels, reach = _settle(X, entries, search, alpha, steps)
    rows, _ = residuals(X, labels, centres, search)
    moments = filter_cells(keys, rows, labels, entries.spread / search, 1.01 * alpha * n)
    wide = Entries(
        means=centres + search[:, None] * moments.mean,
        weight=moments.count / n,
        count=moments.count,
        radius=search * moments.radius,
        spread=search * moments.spread,
        bound=search * moments.bound,
        reach=search * jnp.maximum(reach, moments.radius + 4 * moments.spread),
    )
    light = wide.weight < entries.weight / 4
    accepted = _trusted(entries, wide, alpha, refined) & ~light

    def covered(pair: tuple[Array, Array]) -> Array:
        mean, spread = pair
        close = norm(wide.means - mean[None]) <= 2 * spread
        return (accepted & close & (wide.spread < spread)).any()

    idle = light & lax.map(covered, (entries.means, entries.spread))
    return without(choose(accepted, wide, entries), idle)
