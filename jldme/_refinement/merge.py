"""The list-making stages for any entries, without a sample."""

import jax.numpy as jnp
from jax import Array

from jldme._alpha import out_of_range
from jldme._entries import Entries, without
from jldme._internal.records import choose
from jldme._numerics import norm
from jldme._refinement.cells import lloyd
from jldme._refinement.cover import covered, tolerance
from jldme._refinement.measure import add_block, begin_pass, end_pass
from jldme._refinement.shortlist import Shortlist, choose_nodes
from jldme._refinement.tree import grow, widest
from jldme._rows.dense import Dense


def _groups(entries: Entries) -> Entries:
    """Alternatives repeat the groups' rows, so they are left out of trees and cells."""
    return without(entries, entries.reach < entries.radius)


def _unless_bad(entries: Entries, alpha: Array) -> Entries:
    return without(entries, out_of_range(alpha))


def merge(entries: Entries, alpha: Array) -> Entries:
    """Tree, shortlist and cover."""
    entries = _unless_bad(entries, alpha)
    longest = entries.valid.sum(dtype=jnp.int32)
    listed = choose_nodes(
        grow(_groups(entries), widest, alpha), alpha, longest, len(entries.weight)
    )
    return covered(
        listed.entries,
        listed.group,
        entries,
        alpha=alpha,
        longest=longest,
        weigh=lambda cores: cores.weight,
    )


def refine(key: Array, X: Array, entries: Entries, alpha: Array) -> Entries:
    """Cells and the pass."""
    entries = _unless_bad(entries, alpha)
    n, places = jnp.int32(len(X)), jnp.arange(len(entries.weight), dtype=jnp.int32)
    cells, _ = lloyd(Dense(values=X), _groups(entries), n.astype(X.dtype))
    none = jnp.full_like(places, -1)
    listed = Shortlist(
        entries=cells, group=cells.valid, above=none, cells=cells, piece=places, usable=n
    )
    totals = begin_pass(key, jnp.int32(1), jnp.int32(0), listed, alpha)
    totals, _ = add_block(totals, Dense(values=X), n, listed, alpha)
    wide = end_pass(totals, n, listed, alpha).entries
    stands_for = wide.valid & (norm(wide.means - entries.means) <= tolerance(entries, alpha))
    return choose(stands_for, wide, entries)
