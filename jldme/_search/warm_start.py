"""WarmStart: among some random rows, the one whose trace cost is nearly the least.

The trace cost of a probe is the mean squared distance of the nearest unit of weight. For a typical
honest row it is `O(d sigma^2)`, which is all that the paper's paragraph "Warm Start" asks for.

That cost only rises as weight is removed. So the probes are drawn once for the whole search, and each
keeps a lower bound. A round *scans* the probe of least bound, which means that it measures its distance
from every row. It repeats that until a scanned probe costs little more than every bound.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record, take
from jldme._numerics import HORIZON, as_scale, matmul, norm
from jldme._random import as_uniform
from jldme._search.bounds import Points, as_points, bounds_at
from jldme._search.neighbourhood import HALF, Neighbourhood
from jldme._search.plan import PROBES_PER_UNIT
from jldme._weights import cheapest, draw_up_to, least

# A probe wins if the root of its cost is within this factor of every bound.
_NEAR_ENOUGH = 1.2
# A row that has lost half its budget stops being a probe if it lies within this many `sqrt(theta)` of
# the round's core. If that row was a typical honest one, the core is near the honest mean.
_BESIDE = 4.0
# After a round, the probes of the four units that are nearest to its start get new bounds.
_RENEWED = 4 * PROBES_PER_UNIT


@record
class Probes:
    """The rows that the warm start has drawn.

    Attributes:
        index: Their places among the rows.
        budget: What those rows had at first; 0 for a place that holds no probe.
        bounds: Lower bounds on the roots of their trace costs; infinite for one that is out of use.
    """

    index: Array
    budget: Array
    bounds: Array


@record
class Start:
    """The probe that was scanned last.

    Attributes:
        probe: `(d,)`.
        neighbourhood: The rows nearest to it.
        radius: No other row with a budget is nearer than this.
        weights: The nearest unit of weight, on those rows.
        root: The root of its trace cost.
        probes: All of them, with the bounds that the scans have given.
        gaps: Their distances from this one.
        wins: Whether no other probe can be much cheaper.
        scans: How many there were.
    """

    probe: Array
    neighbourhood: Neighbourhood
    radius: Array
    weights: Array
    root: Array
    probes: Probes
    gaps: Array
    wins: Array
    scans: Array


def first_bounds(X: Array, budget: Array, probes: Probes, start: Array | int, count: int) -> Probes:
    """Give so many probes from `start` on a bound, by one product of them with all rows."""
    index, drawn = probes.index, probes.budget > 0
    offsets = jnp.where(budget[:, None] > 0, X - X[index[:1]], 0)
    sizes = jnp.where(drawn, jnp.abs(offsets[index]).max(-1), jnp.inf)
    scale = as_scale(jnp.sort(sizes)[drawn.sum() // 2])
    rows = as_points(offsets, scale)
    points = take(rows, index)
    squares = jnp.where(drawn, points.squares, jnp.inf)

    def level(probe: Points) -> Array:
        """The probes are a sample of the budget, so the eighth nearest is about where a unit ends."""
        scores = squares - 2 * matmul(points.coordinates, probe.coordinates)
        return probe.squares + scores[least(scores, PROBES_PER_UNIT)].max()

    some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, count), points)
    costs, _ = bounds_at(some, rows, budget, loops.map_in_batches(level, some, len(index)))
    roots = scale * jnp.sqrt(jnp.fmax(costs, 0))
    bounds = lax.dynamic_update_slice_in_dim(probes.bounds, roots, start, axis=0)
    return dataclasses.replace(probes, bounds=jnp.where(drawn, bounds, jnp.inf))


def draw_probes(keys: Array, X: Array, budget: Array, bounded: int | None = None) -> Probes:
    """Eight probes for each unit of budget, and at most one for each key.

    If only the first few are `bounded`, the others have the bound 0, which is true of any cost.
    """
    index, drawn = draw_up_to(budget, as_uniform(keys, X.dtype), len(keys) // PROBES_PER_UNIT)
    bounds = jnp.where(drawn, 0, jnp.inf).astype(X.dtype)
    probes = Probes(index=index, budget=jnp.where(drawn, budget[index], 0), bounds=bounds)
    return first_bounds(X, budget, probes, 0, bounded or len(index))


def _scan(X: Array, budget: Array, neighbours: int | None, last: Start) -> Start:
    """The trace cost of the probe whose bound is least, and what that proves about the others."""
    probes, j = last.probes, last.probes.bounds.argmin()
    probe = X[probes.index[j]]

    # To read the rows only once, a scale is needed beforehand: the probe's bound, or failing that its
    # distance from the nearest other probe. If that is far too small, the distances are clipped and the
    # probe cannot win. But its bound then rises by a factor of about HORIZON, as does the next scale.
    def nearest_other(index: Array, _: Array) -> Array:
        sizes = jnp.abs(X[index] - probe[None]).max(-1)
        return jnp.where(sizes > 0, sizes, sizes.max()).min()

    known = jnp.nan_to_num(probes.bounds[j], posinf=last.root)
    scale = as_scale(loops.update_if(known == 0, nearest_other, known, probes.index))
    squares = jnp.square((X - probe[None]) * (1 / scale)).sum(-1)
    gaps = scale * jnp.sqrt(squares[probes.index])
    # XLA would fuse a `minimum` into the sum, and make it ten times slower on a CPU.
    squares = jnp.where(budget > 0, jnp.where(squares < HORIZON**2, squares, HORIZON**2), jnp.inf)

    near = Neighbourhood.of_least(squares, neighbours)
    radius = scale * jnp.sqrt(near.of(squares).max())
    weights = cheapest(near.of(squares), near.of(budget), rough=True)
    squares = jnp.where(weights > 0, near.of(squares), 0)
    root = jnp.minimum(scale * jnp.sqrt(matmul(weights, squares)), jnp.finfo(X.dtype).max)
    # By the triangle inequality, the root of a cost changes no faster than the probe moves.
    bounds = jnp.fmax(probes.bounds, root - gaps)
    return Start(
        probe=probe,
        neighbourhood=near,
        radius=radius,
        weights=weights,
        root=root,
        probes=dataclasses.replace(probes, bounds=bounds),
        gaps=gaps,
        wins=(root / _NEAR_ENOUGH <= bounds.min()) & (squares.max() < HORIZON**2),
        scans=last.scans + 1,
    )


def warm_start(X: Array, budget: Array, probes: Probes, neighbours: int | None = None) -> Start:
    """Scan probes until one wins. Its neighbourhood has so many rows, or all."""
    index = None if neighbours is None else jnp.zeros(neighbours, jnp.int32)
    before_any_scan = Start(
        probe=X[0],
        neighbourhood=Neighbourhood(index=index),
        radius=budget[0],
        weights=budget[:neighbours],
        root=budget[0],
        probes=probes,
        gaps=probes.bounds,
        wins=jnp.array(False),
        scans=jnp.int32(0),
    )
    # So many scans take one probe's scale through the whole range of floats.
    each = 2 + math.ceil(2 * math.log(jnp.finfo(X.dtype).max) / math.log(HORIZON))
    return loops.while_loop(
        lambda last: ~last.wins & (last.scans < each * len(probes.index)),
        lambda last: _scan(X, budget, neighbours, last),
        before_any_scan,
    )


def probes_after_round(start: Start, X: Array, budget: Array, core: Array) -> Probes:
    """The probes for the next round, once this one has listed the `core` and left that `budget`."""
    probes, near = start.probes, start.neighbourhood
    spent = budget[probes.index] < HALF * probes.budget
    # The triangle inequality bounds their distances from the core, without reading the probes again.
    beside = (start.gaps + norm(start.probe - core)) / _BESIDE <= start.root
    bounds = jnp.where(spent & beside, jnp.inf, probes.bounds)
    if near.index is not None:
        # The costs about the core have just risen. Without new bounds, each probe there needs a scan.
        renewed = least(
            jnp.where(bounds < jnp.inf, start.gaps, jnp.inf), min(_RENEWED, len(bounds))
        )
        points = X[probes.index[renewed]]
        bounds = bounds.at[renewed].max(
            near.trace_bounds(
                X, budget, points, centre=start.probe, radius=start.radius, root=start.root
            )
        )
    return dataclasses.replace(probes, bounds=bounds)
