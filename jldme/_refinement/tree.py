"""The tree: the joins of the cells, each scored by how far its sides stand apart."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jldme._entries import Entries
from jldme._internal.records import record, take
from jldme._refinement.joins import joined
from jldme._refinement.scores import Profile, line_between, score

# A node below these parts of alpha is hardly all of the inliers, and surely not.
WHOLE, MOST = 0.8, 0.6


@record
class Tree:
    """The leaves, then the joins in their order, then a spare node that stands for none.

    Attributes:
        nodes: Each node's rows, as an entry.
        parent: The join that took it in.
        apart: How far it stands from its sibling there.
        stretch: The deviation between its own sides, over its deviation in a typical direction.
        split: How far its own sides stand apart.
        lighter: The weight of the lighter of them.
        mixed: Whether it holds two parts that plainly stand apart.
    """

    nodes: Entries
    parent: Array
    apart: Array
    stretch: Array
    split: Array
    lighter: Array
    mixed: Array


def grow(leaves: Entries, profile: Profile, alpha: Array) -> Tree:
    """The tree of the valid leaves. No join depends on a score, so all are scored at once."""
    forest, slots = joined(leaves, alpha), len(leaves.weight)
    joins, places = forest.joins, jnp.arange(2 * slots, dtype=jnp.int32)
    sides, made = take(joins.nodes, joins.children), places[:slots] < forest.made
    start, border = forest.place[joins.heads.T]
    end = start + joins.leaves
    lines, wholes = jax.vmap(line_between)(sides), take(joins.nodes, slice(slots, None))
    profiles = profile(forest.place, jnp.stack([start, border, end], -1), lines)
    scores = jax.vmap(functools.partial(score, joins=forest.made))(
        lines, profiles, wholes, joins.grain[joins.children]
    )
    # Two light sides may be far apart and yet be the inliers, which need not be one lump.
    heavy = (sides.weight.max(1) >= WHOLE * alpha) | (sides.weight.min(1) >= MOST * alpha)
    holds = (start[:, None] < border[None]) & (border[None] < end[:, None])
    above = joins.parent - slots
    side = (joins.children[above, 1] == places).astype(jnp.int32)

    def of_nodes(values: Array) -> Array:
        return jnp.pad(jnp.where(made, values, jnp.zeros_like(values)), (slots, 0))

    return Tree(
        nodes=joins.nodes,
        parent=joins.parent,
        apart=jnp.where(made[above], scores.apart[above, side], 0),
        stretch=of_nodes(scores.stretch),
        split=of_nodes(scores.apart.max(1)),
        lighter=of_nodes(sides.weight.min(1)),
        mixed=of_nodes((holds & (made & heavy & scores.plain)[None]).any(-1)).at[-1].set(True),
    )
