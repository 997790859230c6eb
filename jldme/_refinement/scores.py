"""How far two sides of a join stand apart: their gap over the sum of their deviations along it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jldme._entries import Entries
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, matmul, norm, total

# The halves of a bell score 1.32, and those of a uniform law this. More takes a dip between them.
_FLAT = 1.73
# A score's standard error is about this, over the root of the smaller side's rows.
_ERROR = 2.1
# An alternative needs only this many standard errors in its favour.
_ERRORS = 2.0
# A tight group within a wide cloud leaves no gap. It scores this part of the ratio of their sizes.
_CONTRAST = 0.75
# A slice of a bell's tail is thin and far out, but no dip lies before it. Sides that plainly stand
# apart are this much denser than the border between them.
_DIP = 1.6


@record
class Line:
    """The `direction` and `gap` from the first of two `sides` to the second."""

    direction: Array
    gap: Array
    sides: Entries


# From the leaves' places, and for each join the three places that bound its sides and its line:
# the sides' deviations along that line, and how much denser both are than the border between them.
Profile = Callable[[Array, Array, Line], tuple[Array, Array]]


def measured(X: Array, labels: Array, cells: Entries, projected: bool = False) -> Profile:
    """The profile of the rows themselves, given each row's leaf.

    Any column of sparse rows parts a group cleanly, into those that have it and those that lack it.
    So if the rows are `projected` from such, no side counts as thinner than in a typical direction.
    """
    residuals = jnp.where(labels[:, None] >= 0, X - cells.means[labels], 0)

    def of_one(places: Array, bounds: Array, line: Line) -> tuple[Array, Array]:
        sides, gap = line.sides, line.gap
        inside = (bounds[:2, None] <= places[None]) & (places[None] < bounds[1:, None])
        centres = matmul(cells.means - sides.means[:1], line.direction)
        along = matmul(line.direction, residuals.T) + centres[labels]
        # Places along the line round at the scale of the gap, even those of exact copies.
        scale = as_scale(sides.radius + jnp.finfo(X.dtype).eps * gap)
        ends = jnp.stack([0 * gap, gap])
        squares = jnp.where(inside, jnp.square((along[None] - ends[:, None]) / scale[:, None]), 0)
        deviations = scale * jnp.sqrt(total(squares) / sides.count)
        deviations = jnp.minimum(deviations, sides.radius)
        if projected:
            deviations = jnp.maximum(deviations, sides.radius / X.shape[1] ** 0.5)
        shares = deviations / as_scale(deviations.sum())
        windows = jnp.append(ends, gap * shares[0])[:, None]
        near = inside.any(0)[None] & (jnp.abs(along[None] - windows) < gap * shares.min() / 2)
        first, second, border = near.sum(-1, dtype=jnp.int32).astype(X.dtype)
        dip = jnp.minimum(first, second) / jnp.maximum(border, 1)
        return deviations, jnp.where(border > 0, dip, jnp.inf)

    def profile(places: Array, bounds: Array, lines: Line) -> tuple[Array, Array]:
        places, made = jnp.where(labels >= 0, places[labels], -1), bounds[:, 2] > bounds[:, 0]
        # Every batch reads all rows, so it may as well be as large as they are.
        size = (len(X) + cells.means.size) // max(X.size // loops.CACHE, 1)
        used = made.sum(dtype=jnp.int32)
        return loops.map_in_batches(lambda x: of_one(places, *x), (bounds, lines), size, used)

    return profile


def widest(places: Array, bounds: Array, lines: Line) -> tuple[Array, Array]:
    """The profile when the rows are not at hand."""
    return lines.sides.spread, jnp.full_like(lines.gap, jnp.inf)


@record
class Scores:
    """How far each side stands `apart`, whether that is `plain`, and the whole's `stretch`."""

    apart: Array
    plain: Array
    stretch: Array


def line_between(sides: Entries) -> Line:
    line = sides.means[1] - sides.means[0]
    gap = as_scale(norm(line))
    return Line(direction=line / gap, gap=gap, sides=sides)


def score(
    line: Line, profile: tuple[Array, Array], whole: Entries, grain: Array, joins: Array
) -> Scores:
    """The scores of one of some `joins`. `grain` is each side's radius within its leaves."""
    sides, gap, (deviations, dip) = line.sides, line.gap, profile
    noise = norm(sides.radius * lax.rsqrt(sides.count))
    width, error = as_scale(deviations.sum()), _ERROR * lax.rsqrt(sides.count.min())
    contrast = jnp.where(sides.count > 1, _CONTRAST * grain[::-1] / as_scale(sides.radius), 0)
    # Noise is at right angles to a true gap, but adds to one that the cells were fitted to.
    true = gap * jnp.sqrt(jnp.maximum(1 - jnp.square(noise / gap), 0))
    fitted = jnp.maximum(gap - noise, 0)
    evidence = jnp.maximum(jnp.where(dip >= _DIP, true / width, 0), contrast.max())
    between = fitted * jnp.sqrt((sides.weight / whole.weight).prod())
    return Scores(
        apart=jnp.maximum(fitted / width, contrast) - _ERRORS * error,
        # One false split would shatter a group, so chance is allowed for in all joins at once.
        plain=evidence - error * jnp.sqrt(2 * jnp.log(joins.astype(gap.dtype) + 1)) > _FLAT,
        stretch=between / as_scale(whole.radius / len(line.direction) ** 0.5),
    )
