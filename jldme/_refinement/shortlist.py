"""The shortlist: one cut of the tree gives the groups, and spare slots take alternatives.

The *groups* are the largest nodes that hold no significant split. An *alternative* is a part of a group
that may stand apart, or the union of groups that lie close together. `tree.py` defines the scores.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jldme._entries import Entries
from jldme._internal import loops
from jldme._internal.records import public_record, record, take
from jldme._numerics import norm
from jldme._refinement.tree import DOUBT, MOST, WHOLE, Tree
from jldme._rows.blocks import MOST_ROWS

# A group weighs at least this part of alpha, so that all of them fit in the list.
_LIGHTEST = 0.5
# An alternative within this many of its spreads of a listed entry is left out. It would only give
# `select` a noisier mean to pick.
_REPEAT = 0.4
# A part of a group is an alternative if it stands apart by `DOUBT`. So is either side of a node with
# this elongation. The halves of a spherical Gaussian give 0.8, or up to 1.15 if they were fitted in
# many columns.
_ELONGATED = 1.2
# A union of heavy groups is an alternative if its sides score less than this, which is six sigma apart.
_BEYOND_DOUBT = 3.0
# So is one that scores this many times as much against the rest as its sides do against each other.
_CLEARER = 1.25
# The part of alpha that the lightest alternative weighs.
_DENSE_END = 0.4


@public_record
class Shortlist:
    """Some nodes of a tree, one in each slot, with parts before their wholes.

    Attributes:
        entries: The nodes.
        group: Which of them are groups. The others are alternatives.
        above: For each, the slot of the smallest listed node that contains it, or -1.
        cells: The leaves, which label the rows.
        piece: For each of those, the slot of the smallest listed node that holds it, or -1.
        usable: An upper bound on the number of usable rows of X. The pass makes it exact.
    """

    entries: Entries
    group: Array
    above: Array
    cells: Entries
    piece: Array
    usable: Array


def _merits(tree: Tree, alpha: Array) -> tuple[Array, Array]:
    """Which nodes are groups, and each node's claim to a slot; minus infinity for none."""
    weight, within = tree.nodes.weight, ~tree.mixed[tree.parent]
    group = ~tree.mixed & ~within & (weight >= _LIGHTEST * alpha)
    in_doubt = (tree.apart > DOUBT) | (tree.elongation[tree.parent] > _ELONGATED)
    light_side, close = tree.lighter < WHOLE * alpha, tree.split < _BEYOND_DOUBT
    whole = tree.mixed & (light_side | close | (tree.apart > _CLEARER * tree.split))
    # A light node may be the dense end of a class whose other rows went to a heavy neighbour.
    least = jnp.where(weight[tree.parent] >= 2 * WHOLE * alpha, _DENSE_END, MOST) * alpha
    plausible = ((within & in_doubt) | whole) & (weight >= least)
    return group, jnp.where(group, jnp.inf, jnp.where(plausible, tree.apart, -jnp.inf))


@record
class _Picks:
    """The nodes `listed` so far, and the `merit` of those that are still open."""

    listed: Array
    merit: Array


def choose_nodes(tree: Tree, alpha: Array, longest: Array, slots: int) -> Shortlist:
    """At most `longest` nodes: the groups, then the alternatives that stand apart best."""
    nodes, places = tree.nodes, jnp.arange(len(tree.parent), dtype=jnp.int32)
    group, merit = _merits(tree, alpha)

    def pick(state: _Picks) -> _Picks:
        best = state.merit.argmax().astype(jnp.int32)
        repeats = ~group & (norm(nodes.means - nodes.means[best][None]) <= _REPEAT * nodes.spread)
        merit = jnp.where(repeats | (places == best), -jnp.inf, state.merit)
        return _Picks(listed=state.listed | (places == best), merit=merit)

    def has_room(state: _Picks) -> Array:
        return (state.merit.max() > -jnp.inf) & (state.listed.sum(dtype=jnp.int32) < longest)

    listed = loops.while_loop(
        has_room, pick, _Picks(listed=jnp.zeros_like(group), merit=merit)
    ).listed
    # Ties keep their order, which is the order of the joins.
    chosen = lax.top_k(listed.astype(merit.dtype), slots)[1]
    slot = jnp.where(listed, jnp.cumsum(listed, dtype=jnp.int32) - 1, -1)
    # Pointer jumping finds each node's smallest listed ancestor: a step doubles the height climbed.
    climb = jnp.where(listed, places, tree.parent)
    holder = slot[loops.fori_loop(0, len(places).bit_length(), lambda _, to: to[to], climb)]
    entries = take(nodes, chosen)
    return Shortlist(
        entries=dataclasses.replace(entries, weight=jnp.where(listed[chosen], entries.weight, 0)),
        group=group[chosen] & listed[chosen],
        above=jnp.where(listed[chosen], holder[tree.parent[chosen]], -1),
        cells=take(nodes, slice(len(places) // 2)),
        piece=holder[: len(places) // 2],
        usable=jnp.int32(MOST_ROWS),
    )
