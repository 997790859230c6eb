"""Origins, for rows that are to be written in another basis.

A change of basis rounds a row by some epsilons of its distance from the origin. That would blur a
group which is tight and far away, such as one with a constant column of 1e9, and the adversary could
draw any single origin away from the honest rows. So every such group gets an origin of its own, and
each row is written about the nearest origin.

The origins form a tree, and its edges are the first vectors of the basis. So an origin has large
coordinates only along the edges, and its rows keep all their digits in the other coordinates.
`docs/guarantees.md` has the argument.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, largest_usable, matmul, norm, product_error
from jldme._random import quick_uniform
from jldme._rows.interface import DeviceRows
from jldme._rows.nearest import nearest_point
from jldme._rows.sparse import Sparse
from jldme._weights import draw, quantile

# The honest rows hold two units of budget, so all probes miss them with probability exp(-8).
PROBES_PER_UNIT = 4
# A group needs an origin if it lies this many of its radii from the nearest one. Up to here the
# rounding is below a hundredth of the radius, even for rows of equal values, which round worst.
FAR = 32.0
# An origin for sparse rows keeps the probe's values that exceed so many of its radii. A row within that
# many radii of the probe cannot be zero there.
_SHARED = 2.0
# An offset comes back from a change of basis within this many epsilons of its length. Rows of equal
# values round worst, by up to 600, since their errors do not cancel.
_ROUNDING = 2048


@record
class Balls:
    """The least ball about each of some random rows that holds a unit of budget.

    Attributes:
        probes: `(k,)`, the places of those rows.
        radii: `(k,)`. Each ball weighs `alpha n / 2`. A radius may be given as infinite if it is
            more than `1 / FAR` of the probe's distance from the root.
    """

    probes: Array
    radii: Array


@record
class Origins:
    """A tree of up to k origins beside its root, which is number 0.

    Attributes:
        count: How many there are, with the root.
        source: `(k + 1,)`, which of the k probes each comes from.
        parent: `(k + 1,)`, the earlier origin that each is nearest to.
        labels: `(n,)`, each row's nearest origin.
        distances: `(n,)`, its distance from that.
    """

    count: Array
    source: Array
    parent: Array
    labels: Array
    distances: Array


def draw_rows(key: Array, X: DeviceRows, units: int) -> Array:
    """Probes, by weight. Among equal rows no more are needed than there are rows."""
    count = PROBES_PER_UNIT * units
    count = min(count, len(X)) if X.weights is None else count
    return draw(X.weigh(X.usable), quick_uniform(key, (count,), X.dtype))


def find_balls(
    X: DeviceRows,
    probes: Array,
    directions: tuple[Array, Any],
    lengths: Array,
    distances_from: Callable[[Array], Array],
    *,
    units: int,
) -> Balls:
    """One product shows which probes may lie in a tight group, and only those are measured exactly.

    Each row is its `length` from the root, which is infinite if it is not usable, along a unit
    vector. `directions` holds those vectors for the probes, and for all rows. `distances_from(j)`
    gives the `(n,)` distances from probe j.
    """
    usable, own = lengths < jnp.inf, lengths[probes]
    weights, unit = X.weigh(usable), X.weight_of(usable).astype(lengths.dtype) / units
    # By the law of cosines, `|x - p|^2 / |p|^2 = 1 + r (r - 2 cos)` for `r = |x| / |p|`. Rows with
    # `r > 2` are far either way.
    ratios = jnp.minimum(lengths[:, None] / as_scale(own)[None], 2)
    squares = 1 + ratios * (ratios - 2 * matmul(directions[1], directions[0].T))
    near = squares <= FAR**-2 + product_error(directions[0])
    tight = (matmul(weights, near.astype(unit.dtype)) >= unit) & (own > 0)
    tight &= own <= largest_usable(own.dtype)
    order = jnp.argsort(~tight)

    def measure(i: Array, radii: Array) -> Array:
        radius = quantile(distances_from(order[i]), weights, unit, rough=True)
        return radii.at[order[i]].set(radius)

    radii = loops.fori_loop(0, tight.sum(), measure, jnp.full_like(own, jnp.inf))
    return Balls(probes=probes, radii=radii)


def choose_origins(
    balls: Balls,
    lengths: Array,
    distances_from: Callable[[Array], Array],
    *,
    most: int,
    slack: Array | float = 0.0,
) -> Origins:
    """Add up to `most` origins, until every probe is within `FAR` radii and its `slack` of one.

    `distances_from(j)` gives the rows' distances from the origin that probe j would become. The
    nearest of the probes that wait goes first, as in Prim's algorithm. So two origins that lie close
    together are joined by short edges, and their difference is exact to the rounding of those.
    """
    probes, none = balls.probes, jnp.zeros(most + 1, jnp.int32)

    def gaps(tree: Origins) -> Array:
        gaps = tree.distances[probes]
        return jnp.where(gaps > FAR * balls.radii + slack, gaps, jnp.inf)

    def add(tree: Origins) -> Origins:
        j = gaps(tree).argmin().astype(jnp.int32)
        distances = distances_from(j)
        return Origins(
            count=tree.count + 1,
            source=tree.source.at[tree.count].set(j),
            parent=tree.parent.at[tree.count].set(tree.labels[probes[j]]),
            labels=jnp.where(distances < tree.distances, tree.count, tree.labels),
            distances=jnp.fmin(distances, tree.distances),
        )

    labels = jnp.zeros(len(lengths), jnp.int32)
    root = Origins(count=jnp.int32(1), source=none, parent=none, labels=labels, distances=lengths)
    return loops.while_loop(lambda t: (t.count <= most) & (gaps(t).min() < jnp.inf), add, root)


def positions(tree: Origins, edges: Array) -> Array:
    """`(k + 1, m)` coordinates of the origins, from those of the edge that leads to each."""

    def place(i: Array, points: Array) -> Array:
        return points.at[i].set(points[tree.parent[i]] + edges[i])

    return loops.fori_loop(jnp.int32(1), tree.count, place, jnp.zeros_like(edges))


def is_blurred(balls: Balls, tree: Origins, points: Array, edges: Array, offsets: Array) -> Array:
    """Whether rounding has moved a group by half its radius, or an origin by half its edge.

    What a row has along an edge is added to its origin's coordinate there, and may be rounded away.
    `points` are the origins' `positions`, and `offsets` the probes' coordinates about their origins.
    """

    def lost(start: Array, step: Array) -> Array:
        return norm(lax.optimization_barrier(start + step) - start - step)

    in_sums = lost(points[tree.labels[balls.probes]], offsets)
    # A group that has found no origin is rounded by the change of basis itself.
    in_products = product_error(offsets) * tree.distances[balls.probes]
    used = jnp.arange(len(edges), dtype=jnp.int32) < tree.count
    collapsed = used & (lost(points[tree.parent], edges) > norm(edges) / 2)
    return (in_sums + in_products > balls.radii / 2).any() | collapsed.any()


def from_origin(origins: Array, offsets: Array) -> tuple[Array, Array]:
    """The points `origins + offsets`, and how far rounding may have moved each."""
    points, eps = origins + offsets, jnp.finfo(offsets.dtype).eps
    in_the_sum = norm(jnp.minimum(eps * jnp.abs(points), jnp.abs(offsets)))
    return points, norm(_ROUNDING * eps * offsets) + in_the_sum


def nearest_origins(tree: Origins, points: Array, means: Array) -> Array:
    """For each of the `(c, m)` means, the origin whose position is nearest."""
    used = jnp.arange(len(points), dtype=jnp.int32) < tree.count
    return jnp.maximum(nearest_point(means, points, used), 0)


@record
class AboutOrigins:
    """Sparse rows, each less its origin.

    Attributes:
        offsets: Those differences.
        origins: `(units + 1, d)`; zero for the root and for those that are not used.
        tree: Which origin each row has, and how the origins are joined.
        balls: The balls that they were chosen for.
    """

    offsets: Sparse
    origins: Array
    tree: Origins
    balls: Balls

    @property
    def edges(self) -> Array:
        """`(units + 1, d)`, each origin less its parent."""
        return self.origins - self.origins[self.tree.parent]


def about_origins(key: Array, X: Sparse, units: int) -> AboutOrigins:
    """Sparse rows about up to `units` origins, with no new nonzeros. The root is zero.

    An origin is the part of a probe that all rows near it share. It serves only rows that have a nonzero
    in each of its columns.
    """
    probes, scaled = draw_rows(key, X, units), X.over(X.sizes)
    norms = jnp.sqrt(scaled.squares())
    lengths = jnp.where(X.usable, as_scale(X.sizes) * norms, jnp.inf)
    points = X.take(probes)
    directions = points / as_scale(lengths[probes])[:, None], scaled.over(norms)
    balls = find_balls(
        X, probes, directions, lengths, lambda j: X.distances(points[j][None])[:, 0], units=units
    )
    shared = jnp.where(jnp.abs(points) > _SHARED * balls.radii[:, None], points, 0)

    def distances_from(j: Array) -> Array:
        return jnp.where(X.has_all(shared[j] != 0), X.distances(shared[j][None])[:, 0], jnp.inf)

    # What an origin leaves of its own probe is no reason for another one.
    slack = 2 * norm(points - shared)
    tree = choose_origins(balls, lengths, distances_from, most=units, slack=slack)
    places = jnp.arange(units + 1, dtype=jnp.int32)
    origins = jnp.where(((places > 0) & (places < tree.count))[:, None], shared[tree.source], 0)
    return AboutOrigins(
        offsets=X.less(origins, tree.labels), origins=origins, tree=tree, balls=balls
    )
