"""Agglomerative clustering of the cells, by Ward's criterion.

Joining two nodes of weights a and b, whose means are a distance g apart, has the price
`g sqrt(a b / (a + b))`. The cheapest pair is joined until one node is left.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jldme._entries import Entries, as_table, from_table, join
from jldme._internal import loops
from jldme._internal.records import put, record, take
from jldme._numerics import as_scale, divide, norm
from jldme._weights import least

# In that price, weights are capped at this multiple of alpha. Otherwise a light group would join a part
# of a very heavy one before that one is whole.
_HEAVIEST = 8


@record
class Joins:
    """Joins, in their order.

    Attributes:
        nodes: The leaves, then the joins, then a spare node that stands for none, as a table.
        parent: The join that took each node in.
        grain: The radius of each node's rows about their leaves' means.
        children: `(joins, 2)`, the nodes of the two sides.
        heads: `(joins, 2)`, the first leaf of each.
        leaves: How many the whole has.
    """

    nodes: Array
    parent: Array
    grain: Array
    children: Array
    heads: Array
    leaves: Array


@record
class Forest:
    """A tree under way. Each root is in the slot of its first leaf.

    Attributes:
        joins: Those so far.
        made: Their number.
        roots: The table of the nodes without a parent. A slot that is not its own `owner` is free.
        node: Their places in the tree.
        owner: Each leaf's slot among them.
        place: Each leaf's place among those of its root. Every node is a run of places.
        price: What each root's cheapest join cost when it was last priced.
    """

    joins: Joins
    made: Array
    roots: Array
    node: Array
    owner: Array
    place: Array
    price: Array


def _prices(forest: Forest, slot: Array, alpha: Array) -> Array:
    """Ward's criterion, as a length, for joining one root with each of the others."""
    roots, own = from_table(forest.roots), from_table(forest.roots[slot])
    first, second = (jnp.minimum(x.weight, _HEAVIEST * alpha) for x in (own, roots))
    reduced = divide(first * second, first + second)
    # A wide cloud and a tight group at its centre have the same mean, but should not be joined early. So
    # the price also counts by how much one radius exceeds twice the other. That term has the tight
    # side's weight, so a cloud of a few stray rows waits until the tight side is whole.
    excess = jnp.maximum(roots.radius - 2 * own.radius, own.radius - 2 * roots.radius)
    tight = jnp.maximum(reduced, jnp.where(own.radius < roots.radius, first, second) / 2)
    gap = norm(roots.means - own.means[None])
    price = as_scale(jnp.hypot(gap * jnp.sqrt(reduced), jnp.maximum(excess, 0) * jnp.sqrt(tight)))
    slots = jnp.arange(len(price), dtype=jnp.int32)
    return jnp.where(
        roots.valid & (forest.owner == slots) & (slots != slot.astype(jnp.int32)), price, jnp.inf
    )


@record
class _Pricing:
    """A `pair` of slots, whether it is `cheapest`, and the `price` list after so many `tries`."""

    pair: Array
    cheapest: Array
    price: Array
    tries: Array


def _cheapest_pair(forest: Forest, alpha: Array) -> _Pricing:
    """Joins seldom get cheaper, so only the root of least recorded price is priced again."""

    def price_again(pricing: _Pricing) -> _Pricing:
        slot = pricing.price.argmin()
        prices = _prices(forest, slot, alpha)
        # An `argmin` would work out the prices anew, and one by one.
        other = least(prices, 1)[0]
        price = pricing.price.at[slot].set(prices[other])
        pair, cheapest = jnp.stack([slot.astype(jnp.int32), other]), prices[other] <= price.min()
        return _Pricing(pair=pair, cheapest=cheapest, price=price, tries=pricing.tries + 1)

    start = _Pricing(
        pair=jnp.zeros(2, jnp.int32),
        cheapest=jnp.array(False),
        price=forest.price,
        tries=jnp.int32(0),
    )
    return loops.while_loop(
        lambda pricing: ~pricing.cheapest & (pricing.tries <= len(pricing.price)),
        price_again,
        start,
    )


def _join_cheapest(alpha: Array, forest: Forest) -> Forest:
    joins, pricing, made = forest.joins, _cheapest_pair(forest, alpha), forest.made
    (kept, freed), slots = pricing.pair, jnp.arange(len(pricing.price), dtype=jnp.int32)
    sides, children, new = (
        from_table(forest.roots[pricing.pair]),
        forest.node[pricing.pair],
        len(slots) + made,
    )
    whole = join(take(sides, 0), take(sides, 1))
    grain = norm(jnp.sqrt(sides.weight / whole.weight) * joins.grain[children])
    members = forest.owner[None] == pricing.pair[:, None]
    leaves = members.sum(-1, dtype=jnp.int32)
    taken = (jnp.arange(2 * len(slots), dtype=jnp.int32)[None] == children[:, None]).any(0)
    row = as_table(whole)
    return Forest(
        joins=Joins(
            nodes=put(joins.nodes, new, row),
            parent=jnp.where(taken, new, joins.parent),
            grain=put(joins.grain, new, grain),
            children=put(joins.children, made, children),
            heads=put(joins.heads, made, pricing.pair),
            leaves=put(joins.leaves, made, leaves.sum(dtype=jnp.int32)),
        ),
        made=made + 1,
        roots=put(forest.roots, kept, row),
        node=put(forest.node, kept, new),
        owner=jnp.where(members[1], kept, forest.owner),
        place=forest.place + jnp.where(members[1], leaves[0], 0),
        price=jnp.where(slots == freed, jnp.inf, pricing.price),
    )


def joined(leaves: Entries, alpha: Array) -> Forest:
    """Join the valid leaves until one root is left."""
    slots = jnp.arange(len(leaves.weight), dtype=jnp.int32)
    table = as_table(leaves)
    zeros, spare = jnp.zeros_like(slots), 2 * len(slots) - 1
    none = Joins(
        nodes=jnp.vstack([table, jnp.zeros_like(table)]),
        parent=jnp.full(2 * len(slots), spare, jnp.int32),
        grain=jnp.pad(leaves.radius, (0, len(slots))),
        children=jnp.stack([zeros, zeros], -1),
        heads=jnp.stack([zeros, zeros], -1),
        leaves=zeros,
    )
    start = Forest(
        joins=none,
        made=jnp.int32(0),
        roots=table,
        node=slots,
        owner=slots,
        place=zeros,
        price=jnp.where(leaves.valid, jnp.zeros_like(leaves.weight), jnp.inf),
    )
    count, step = leaves.valid.sum(dtype=jnp.int32), functools.partial(_join_cheapest, alpha)
    return loops.while_loop(lambda forest: forest.made < count - 1, step, start)
