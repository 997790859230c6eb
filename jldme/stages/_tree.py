"""The tree: cells joined two at a time, and every join scored by how far its sides stand apart."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import put, record, take
from jldme._numerics import as_scale, divide, norm
from jldme._weights import least
from jldme.stages._entries import Entries, join
from jldme.stages._scores import Profile, score

# A node below these parts of alpha is hardly all of the inliers, and surely not.
WHOLE, MOST = 0.8, 0.6
# Beyond this multiple of alpha, more weight is no more reason to keep two nodes apart. Without a
# limit a light group would join part of a very heavy one before that one is whole.
_HEAVIEST = 8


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
        grain: The radius of its rows about their leaves' means.
        mixed: Whether it holds two parts that plainly stand apart.
    """

    nodes: Entries
    parent: Array
    apart: Array
    stretch: Array
    split: Array
    lighter: Array
    grain: Array
    mixed: Array


@record
class _Forest:
    """A tree under way. Each leaf's slot holds one of the roots, or none.

    Attributes:
        tree: The nodes so far.
        roots: The entries of those without a parent.
        node: Their places in the tree.
        owner: Each leaf's slot among them.
        price: What each root's cheapest join cost when it was last looked up.
        joins: How many have been made.
    """

    tree: Tree
    roots: Entries
    node: Array
    owner: Array
    price: Array
    joins: Array


def _prices(roots: Entries, slot: Array, alpha: Array) -> Array:
    """Ward's criterion, as a length, for joining one root with each of the others."""
    own = take(roots, slot)
    first, second = (jnp.minimum(x.weight, _HEAVIEST * alpha) for x in (own, roots))
    # A cloud is far from a tight group at its centre, though their means agree.
    excess = jnp.maximum(roots.radius - 2 * own.radius, own.radius - 2 * roots.radius)
    gap = jnp.hypot(norm(roots.means - own.means[None]), jnp.maximum(excess, 0))
    price = as_scale(gap * jnp.sqrt(divide(first * second, first + second)))
    return jnp.where(roots.valid & (jnp.arange(len(price)) != slot), price, jnp.inf)


@record
class _Bid:
    """A `pair` of slots, whether it is `cheapest`, and the `price` list after `tries` look-ups."""

    pair: Array
    cheapest: Array
    price: Array
    tries: Array


def _cheapest_pair(forest: _Forest, alpha: Array) -> _Bid:
    """Joins seldom get cheaper, so only the root that looks cheapest needs a fresh look."""

    def look(bid: _Bid) -> _Bid:
        slot = bid.price.argmin()
        prices = _prices(forest.roots, slot, alpha)
        # An `argmin` would work out the prices anew, and one by one.
        other = least(prices, 1)[0]
        price = bid.price.at[slot].set(prices[other])
        pair, cheapest = jnp.stack([slot.astype(jnp.int32), other]), prices[other] <= price.min()
        return _Bid(pair=pair, cheapest=cheapest, price=price, tries=bid.tries + 1)

    start = _Bid(
        pair=jnp.zeros(2, jnp.int32),
        cheapest=jnp.array(False),
        price=forest.price,
        tries=jnp.int32(0),
    )
    return loops.while_loop(lambda bid: ~bid.cheapest & (bid.tries <= len(bid.price)), look, start)


def grow(leaves: Entries, profile: Profile, alpha: Array) -> Tree:
    """Join the valid leaves until one root is left."""
    slots, joins = len(leaves.weight), leaves.valid.sum(dtype=jnp.int32) - 1

    def step(forest: _Forest) -> _Forest:
        tree, bid = forest.tree, _cheapest_pair(forest, alpha)
        sides, children, new = (
            take(forest.roots, bid.pair),
            forest.node[bid.pair],
            slots + forest.joins,
        )
        members = forest.owner[None] == bid.pair[:, None]
        whole = join(take(sides, 0), take(sides, 1))
        scores = score(sides, whole, members, profile, grain=tree.grain[children], joins=joins)
        # Two light sides may be far apart and yet be the inliers, which need not be one lump.
        heavy = (sides.weight.max() >= WHOLE * alpha) | (sides.weight.min() >= MOST * alpha)
        grain = norm(jnp.sqrt(sides.weight / whole.weight) * tree.grain[children])
        tree = Tree(
            nodes=put(tree.nodes, new, whole),
            parent=tree.parent.at[children].set(new),
            apart=tree.apart.at[children].set(scores.apart),
            stretch=tree.stretch.at[new].set(scores.stretch),
            split=tree.split.at[new].set(scores.apart.max()),
            lighter=tree.lighter.at[new].set(sides.weight.min()),
            grain=tree.grain.at[new].set(grain),
            mixed=tree.mixed.at[new].set(tree.mixed[children].any() | (heavy & scores.plain)),
        )
        kept, freed = bid.pair
        roots = put(forest.roots, kept, whole)
        return _Forest(
            tree=tree,
            roots=dataclasses.replace(roots, weight=roots.weight.at[freed].set(0)),
            node=forest.node.at[kept].set(new),
            owner=jnp.where(members[1], kept, forest.owner),
            price=bid.price.at[freed].set(jnp.inf),
            joins=forest.joins + 1,
        )

    nodes = jax.tree.map(lambda field: jnp.concatenate([field, jnp.zeros_like(field)]), leaves)
    zeros, places = jnp.zeros_like(nodes.weight), jnp.arange(slots, dtype=jnp.int32)
    tree = Tree(
        nodes=nodes,
        parent=jnp.full(2 * slots, 2 * slots - 1, jnp.int32),
        apart=zeros,
        stretch=zeros,
        split=zeros,
        lighter=zeros,
        grain=nodes.radius,
        mixed=jnp.arange(2 * slots) == 2 * slots - 1,
    )
    price = jnp.where(leaves.valid, zeros[:slots], jnp.inf)
    start = _Forest(
        tree=tree, roots=leaves, node=places, owner=places, price=price, joins=jnp.int32(0)
    )
    return loops.while_loop(lambda forest: forest.joins < joins, step, start).tree
