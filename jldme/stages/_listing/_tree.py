"""The tree: cells joined two at a time, and every join scored by how far its sides stand apart."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, divide, matmul, norm
from jldme._record import put, record, take
from jldme.stages._entries import Entries, join

# A join's score is the gap between its sides over the sum of their deviations along that line.
# The halves of a bell score 1.32 and those of a uniform law 1.73; more takes a dip between them.
BELL, _FLAT = 1.32, 1.73
# Chance moves a score by about this much, over the root of the smaller side's rows.
_CHANCE = 4.0
# A tight group within a wide cloud leaves no gap. It scores this part of the ratio of their sizes.
_CONTRAST = 0.75
# A node below these parts of alpha is hardly all of the inliers, and surely not.
WHOLE, MOST = 0.8, 0.6

# From each side's leaves, a unit direction and the sides: their deviations along the direction.
Deviations = Callable[[Array, Array, Entries], Array]


@record
class Tree:
    """The leaves, then the joins in their order, then a spare node that stands for none.

    Attributes:
        nodes: Each node's rows, as an entry.
        parent: The join that took it in.
        apart: How far it stands from its sibling there.
        split: How far its own sides stand apart.
        lighter: The weight of the lighter of them.
        grain: The radius of its rows about their leaves' means.
        mixed: Whether it holds two parts that plainly stand apart.
    """

    nodes: Entries
    parent: Array
    apart: Array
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


def measured(X: Array, labels: Array, cells: Entries) -> Deviations:
    """Deviations from the rows themselves, given each row's leaf."""
    residuals = jnp.where(labels[:, None] >= 0, X - cells.means[labels], 0)

    def deviations(leaves: Array, direction: Array, sides: Entries) -> Array:
        inside = leaves[:, labels] & (labels >= 0)[None]
        centres = jnp.where(leaves[0][:, None], sides.means[:1], sides.means[1:])
        along = matmul(residuals, direction) + matmul(cells.means - centres, direction)[labels]
        unit = as_unit(sides.radius)
        squares = jnp.where(inside, jnp.square(along[None] / unit[:, None]), 0).sum(-1)
        return unit * jnp.sqrt(squares / sides.count)

    return deviations


def widest(leaves: Array, direction: Array, sides: Entries) -> Array:
    """Deviations when the rows are not at hand."""
    return sides.spread


def _prices(roots: Entries, slot: Array, alpha: Array) -> Array:
    """Ward's criterion, as a length, for joining one root with each of the others."""
    own = take(roots, slot)
    # Beyond alpha more weight is no more reason to keep two nodes apart.
    first, second = jnp.minimum(own.weight, alpha), jnp.minimum(roots.weight, alpha)
    # A cloud is far from a tight group at its centre, though their means agree.
    excess = jnp.maximum(roots.radius - 2 * own.radius, own.radius - 2 * roots.radius)
    gap = jnp.hypot(norm(roots.means - own.means[None]), jnp.maximum(excess, 0))
    price = as_unit(gap * jnp.sqrt(divide(first * second, first + second)))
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
        price = bid.price.at[slot].set(prices.min())
        pair = jnp.stack([slot, prices.argmin()]).astype(jnp.int32)
        cheapest = prices.min() <= price.min()
        return _Bid(pair=pair, cheapest=cheapest, price=price, tries=bid.tries + 1)

    start = _Bid(
        pair=jnp.zeros(2, jnp.int32),
        cheapest=jnp.array(False),
        price=forest.price,
        tries=jnp.int32(0),
    )
    return lax.while_loop(lambda bid: ~bid.cheapest & (bid.tries <= len(bid.price)), look, start)


def _scores(sides: Entries, gap: Array, deviations: Array, grain: Array) -> Array:
    """How far each side stands from the other, less what chance could explain."""
    noise = norm(sides.radius * lax.rsqrt(sides.count))
    signal = gap * jnp.sqrt(jnp.maximum(1 - jnp.square(noise / as_unit(gap)), 0))
    contrast = _CONTRAST * grain[::-1] / as_unit(sides.radius)
    score = jnp.maximum(signal / as_unit(deviations.sum()), contrast * (sides.count > 1))
    return score - _CHANCE * lax.rsqrt(sides.count.min())


def grow(leaves: Entries, deviations: Deviations, alpha: Array) -> Tree:
    """Join the valid leaves until one root is left."""
    slots = len(leaves.weight)

    def step(forest: _Forest) -> _Forest:
        tree, bid = forest.tree, _cheapest_pair(forest, alpha)
        sides, children, new = (
            take(forest.roots, bid.pair),
            forest.node[bid.pair],
            slots + forest.joins,
        )
        members = forest.owner[None] == bid.pair[:, None]
        line = sides.means[1] - sides.means[0]
        gap = norm(line)
        along = deviations(members, line / as_unit(gap), sides)
        scores = _scores(sides, gap, along, tree.grain[children])
        # Two light sides may be far apart and yet be the inliers, which need not be one lump.
        heavy = (sides.weight.max() >= WHOLE * alpha) | (sides.weight.min() >= MOST * alpha)
        whole = join(take(sides, 0), take(sides, 1))
        grain = norm(jnp.sqrt(sides.weight / whole.weight) * tree.grain[children])
        tree = Tree(
            nodes=put(tree.nodes, new, whole),
            parent=tree.parent.at[children].set(new),
            apart=tree.apart.at[children].set(scores),
            split=tree.split.at[new].set(scores.max()),
            lighter=tree.lighter.at[new].set(sides.weight.min()),
            grain=tree.grain.at[new].set(grain),
            mixed=tree.mixed.at[new].set(
                tree.mixed[children].any() | (heavy & (scores.max() > _FLAT))
            ),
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
        split=zeros,
        lighter=zeros,
        grain=nodes.radius,
        mixed=jnp.arange(2 * slots) == 2 * slots - 1,
    )
    price = jnp.where(leaves.valid, zeros[:slots], jnp.inf)
    start = _Forest(
        tree=tree, roots=leaves, node=places, owner=places, price=price, joins=jnp.int32(0)
    )
    joins = leaves.valid.sum(dtype=jnp.int32) - 1
    return lax.while_loop(lambda forest: forest.joins < joins, step, start).tree
