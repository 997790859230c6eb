"""The tree: the joins of the cells, each scored by how far its two sides stand apart.

The *score* of a join is `gap / (s1 + s2)`. The gap is the distance between the sides' means, and s1 and
s2 are the sides' standard deviations along the line between them. Splitting a Gaussian at its mean
gives 1.32, and splitting a uniform law gives 1.73. A split is *significant* if it scores more than that,
after an allowance for chance.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._entries import STANDARD_ERRORS, Entries, from_table
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, matmul, norm
from jldme._refinement.joins import joined

# A node below the first part of alpha is unlikely to hold all honest rows. One below the second does
# not.
WHOLE, MOST = 0.8, 0.6
# The score of a uniform law's halves, `sqrt(3)`. A higher score needs a lower density between them.
_UNIFORM = 1.73
# A part of a Gaussian seldom stands this far apart from the rest, after the allowance for chance.
DOUBT = 1.1
# A score's standard error is about `2.1 / sqrt(m)`, for m rows on the smaller side.
_ERROR = 2.1
# A tight group inside a wide cloud leaves no gap. It scores this multiple of the ratio of their radii.
_CONTRAST = 0.75


@record
class Line:
    """The `direction` and `gap` from the first of two `sides` to the second."""

    direction: Array
    gap: Array
    sides: Entries


# `profile(places, bounds, lines)` measures every join along its line. The leaves have `places` in which
# each node is a run, and a join's three `bounds` are where its sides begin and end. It returns the
# sides' standard deviations.
Profile = Callable[[Array, Array, Line], Array]


def measured(
    X: Array, shares: Array, labels: Array, cells: Entries, projected: bool = False
) -> Profile:
    """The profile of the rows themselves, given each row's share of the total weight, and its leaf.

    Any column of sparse rows parts a group cleanly, into those that have it and those that lack it.
    So if the rows are `projected` from such, no side counts as thinner than in a typical direction.
    """
    residuals = jnp.where(labels[:, None] >= 0, X - cells.means[labels], 0)

    def of_one(places: Array, bounds: Array, line: Line) -> Array:
        sides, gap = line.sides, line.gap
        inside = (bounds[:2, None] <= places[None]) & (places[None] < bounds[1:, None])
        centres = matmul(cells.means - sides.means[:1], line.direction)
        along = matmul(line.direction, residuals.T) + centres[labels]
        # Places along the line round at the scale of the gap, even those of exact copies.
        scale = as_scale(sides.radius + jnp.finfo(X.dtype).eps * gap)
        ends = jnp.stack([0 * gap, gap])
        squares = jnp.where(inside, jnp.square((along[None] - ends[:, None]) / scale[:, None]), 0)
        deviations = scale * jnp.sqrt(matmul(squares, shares) / sides.weight)
        deviations = jnp.minimum(deviations, sides.radius)
        if projected:
            deviations = jnp.maximum(deviations, sides.radius / X.shape[1] ** 0.5)
        return deviations

    def profile(places: Array, bounds: Array, lines: Line) -> Array:
        places, made = jnp.where(labels >= 0, places[labels], -1), bounds[:, 2] > bounds[:, 0]
        # Every batch reads all rows, so it may as well be as large as they are.
        size = (len(X) + cells.means.size) // max(X.size // loops.CACHE, 1)
        used = made.sum(dtype=jnp.int32)
        return loops.map_in_batches(lambda x: of_one(places, *x), (bounds, lines), size, used)

    return profile


def widest(places: Array, bounds: Array, lines: Line) -> Array:
    """The profile without rows: each side is taken to be as wide as its spread."""
    return lines.sides.spread


@record
class Scores:
    """Those of one join.

    Attributes:
        apart: `(2,)`, how far each side stands from the other.
        significant: Whether the split is.
        elongation: The standard deviation between the sides, over that in a typical direction.
    """

    apart: Array
    significant: Array
    elongation: Array


def _line_between(sides: Entries) -> Line:
    line = sides.means[1] - sides.means[0]
    gap = as_scale(norm(line))
    return Line(direction=line / gap, gap=gap, sides=sides)


def _score(line: Line, deviations: Array, whole: Entries, grain: Array, joins: Array) -> Scores:
    """The scores of one of some `joins`. `grain` is each side's radius within its leaves."""
    sides, gap = line.sides, line.gap
    noise = norm(sides.radius * lax.rsqrt(sides.count))
    width, error = as_scale(deviations.sum()), _ERROR * lax.rsqrt(sides.count.min())
    contrast = jnp.where(sides.count > 1, _CONTRAST * grain[::-1] / as_scale(sides.radius), 0)
    # `noise` is the gap that two samples of one law would have. It is at right angles to a true gap, so
    # it is taken off in squares. But it adds to a gap that the cells were fitted to.
    true = gap * jnp.sqrt(jnp.maximum(1 - jnp.square(noise / gap), 0))
    fitted = jnp.maximum(gap - noise, 0)
    evidence = jnp.maximum(true / width, contrast.max())
    between = fitted * jnp.sqrt((sides.weight / whole.weight).prod())
    # One false split would break up a group. So the allowance is the largest error that is expected
    # among all joins, `sqrt(2 log joins)` standard errors.
    allowance = error * jnp.sqrt(2 * jnp.log(joins.astype(gap.dtype) + 1))
    apart = jnp.maximum(fitted / width, contrast) - STANDARD_ERRORS * error
    return Scores(
        apart=apart,
        # With more columns than a cell has rows, Lloyd's method can carve a wide gap out of one
        # Gaussian. So the fitted gap must stand out too.
        significant=(evidence - allowance > _UNIFORM) & (apart.max() > DOUBT),
        elongation=between / as_scale(whole.radius / len(line.direction) ** 0.5),
    )


@record
class Tree:
    """The leaves, then the joins in their order, then a spare node that stands for none.

    Attributes:
        nodes: Each node's rows, as an entry.
        parent: The join that took it in.
        apart: How far it stands from its sibling there.
        elongation: That of its own join; see `Scores`.
        split: How far its own sides stand apart.
        lighter: The weight of the lighter of them.
        mixed: Whether it holds a significant split, other than one of two light sides.
    """

    nodes: Entries
    parent: Array
    apart: Array
    elongation: Array
    split: Array
    lighter: Array
    mixed: Array


def grow(leaves: Entries, profile: Profile, alpha: Array) -> Tree:
    """The tree of the valid leaves. No join depends on a score, so all are scored at once."""
    forest, slots = joined(leaves, alpha), len(leaves.weight)
    joins, places = forest.joins, jnp.arange(2 * slots, dtype=jnp.int32)
    sides, made = from_table(joins.nodes[joins.children]), places[:slots] < forest.made
    start, border = forest.place[joins.heads.T]
    end = start + joins.leaves
    lines, wholes = jax.vmap(_line_between)(sides), from_table(joins.nodes[slots:])
    deviations = profile(forest.place, jnp.stack([start, border, end], -1), lines)
    scores = jax.vmap(functools.partial(_score, joins=forest.made))(
        lines, deviations, wholes, joins.grain[joins.children]
    )
    # Two light sides may be far apart and yet be the inliers, which need not be one lump.
    heavy = (sides.weight.max(1) >= WHOLE * alpha) | (sides.weight.min(1) >= MOST * alpha)
    holds = (start[:, None] < border[None]) & (border[None] < end[:, None])
    above = joins.parent - slots
    side = (joins.children[above, 1] == places).astype(jnp.int32)

    def of_nodes(values: Array) -> Array:
        return jnp.pad(jnp.where(made, values, jnp.zeros_like(values)), (slots, 0))

    mixed = of_nodes((holds & (made & heavy & scores.significant)[None]).any(-1))
    return Tree(
        nodes=from_table(joins.nodes),
        parent=joins.parent,
        apart=jnp.where(made[above], scores.apart[above, side], 0),
        elongation=of_nodes(scores.elongation),
        split=of_nodes(scores.apart.max(1)),
        lighter=of_nodes(sides.weight.min(1)),
        # The root has the spare node for its parent, and may be a group.
        mixed=mixed.at[-1].set(True),
    )
