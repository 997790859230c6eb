"""The list-making steps in two halves, for users who compose the stages themselves."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import norm, usable_rows
from jldme._record import choose
from jldme.stages._entries import Entries, without
from jldme.stages._listing._cells import settle
from jldme.stages._listing._cover import cover, tolerance
from jldme.stages._listing._moments import MOST_PASSES
from jldme.stages._listing._scores import widest
from jldme.stages._listing._shortlist import Shortlist, shortlist
from jldme.stages._listing._tally import add_block, blank_tally, refined
from jldme.stages._listing._tree import grow


def _groups(entries: Entries) -> Entries:
    """Alternatives repeat the groups' rows, so they are left out of trees and cells."""
    return without(entries, entries.reach < entries.radius)


def merge(entries: Entries, alpha: Array) -> Entries:
    """Tree, shortlist and cover."""
    longest = entries.valid.sum(dtype=jnp.int32)
    listed = shortlist(grow(_groups(entries), widest, alpha), alpha, longest, len(entries.weight))
    return cover(
        listed.entries,
        listed.group,
        entries,
        alpha=alpha,
        longest=longest,
        weigh=lambda cores: cores.weight,
    )


def refine(key: Array, X: Array, entries: Entries, alpha: Array) -> Entries:
    """Cells and the pass."""
    n, places = jnp.asarray(len(X), X.dtype), jnp.arange(len(entries.weight), dtype=jnp.int32)
    cells, _ = settle(X, usable_rows(X), _groups(entries), n)
    listed = Shortlist(
        entries=cells, group=cells.valid, above=jnp.full_like(places, -1), piece=places
    )
    starts = jax.random.normal(key, (MOST_PASSES, *cells.means.shape), X.dtype)
    tally = add_block(blank_tally(listed), X, alpha * n, cells, listed, starts, jnp.ones_like(n))
    wide = refined(tally, listed, n)
    stands_for = wide.valid & (norm(wide.means - entries.means) <= tolerance(entries, alpha))
    return choose(stands_for, wide, entries)
