"""WarmStart: a probe whose trace cost is nearly the least among some random rows.

A trace cost only rises as weight is removed. So the rows are drawn once for the whole search, each
keeps a lower bound, and only the one whose bound is least needs a fresh look.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record, take
from jldme._numerics import as_scale, matmul, norm, product_error
from jldme._weights import as_uniform, cheapest, draw
from jldme.stages._bounds import Points, bounds_at
from jldme.stages._parts import Problem
from jldme.stages._plan import PROBES_PER_UNIT

# A probe wins if the root of its cost is within this factor of every bound.
_NEAR_ENOUGH = 1.2
# A spent row stops being a probe if it lies within this many roots of the cost from a core.
_BESIDE = 4.0
# Clipping at this many times the scale keeps squares finite.
_HORIZON = 1e12


@record
class Probes:
    """The rows that the warm start has drawn.

    Attributes:
        index: Their places among the rows.
        budget: What those rows had at first.
        bounds: Lower bounds on the roots of their trace costs; infinite for one that has left.
    """

    index: Array
    budget: Array
    bounds: Array


@record
class Start:
    """The probe that was looked at last.

    Attributes:
        sight: The places of the rows nearest to it, or `None` for all rows.
        probe: `(d,)`.
        weights: The nearest unit of weight, on those rows.
        root: The root of its trace cost.
        probes: All of them, with what the looks have shown.
        wins: Whether no other probe can be much cheaper.
        looks: How many there were.
    """

    sight: Array | None
    probe: Array
    weights: Array
    root: Array
    probes: Probes
    wins: Array
    looks: Array

    def in_sight(self, problem: Problem) -> Problem:
        """The problem on the rows in sight."""
        if self.sight is None:
            return problem
        X, budget = problem.X[self.sight], problem.budget[self.sight]
        return dataclasses.replace(problem, X=X, budget=budget)

    def spend(self, budget: Array, weights: Array) -> Array:
        """The budget of all rows, less weights on those in sight."""
        if self.sight is None:
            return jnp.maximum(budget - weights, 0)
        budget = budget.at[self.sight].add(-weights)
        # Slivers would fill the sight of later descents. These lie within the core's ball.
        return jnp.where(budget < self.probes.budget[0] / 2, 0, budget)

    def probes_left(self, X: Array, budget: Array, core: Array) -> Probes:
        """The probes after a round. An honest one leaves only beside a core, which then serves."""
        probes = self.probes
        spent = budget[probes.index] <= probes.budget / 2
        beside = norm(X[probes.index] - core[None]) / _BESIDE <= self.root
        return dataclasses.replace(probes, bounds=jnp.where(spent & beside, jnp.inf, probes.bounds))


def _first_bounds(X: Array, budget: Array, index: Array) -> Array:
    """Bounds for all probes from matrix products. Clipping and rounding only lower them."""
    offsets = jnp.where(budget[:, None] > 0, X - X[index[:1]], 0)
    sizes = jnp.abs(offsets[index]).max(-1)
    scale = as_scale(jnp.sort(sizes)[len(sizes) // 2])
    # XLA would store a quotient, as a second copy of the rows.
    scaled = jnp.clip(offsets * (1 / scale), -_HORIZON, _HORIZON)
    rows = Points(
        coordinates=scaled, squares=jnp.square(scaled).sum(-1) * (1 - product_error(scaled))
    )
    probes = take(rows, index)

    def level(probe: Points) -> Array:
        """The other probes suggest where a unit of weight ends."""
        nearness = 2 * matmul(probes.coordinates, probe.coordinates) - probes.squares
        return probe.squares - lax.top_k(nearness, PROBES_PER_UNIT)[0].min()

    costs, _ = bounds_at(probes, rows, budget, loops.map_in_batches(level, probes, len(index)))
    return scale * jnp.sqrt(jnp.maximum(costs, 0))


def draw_probes(keys: Array, X: Array, budget: Array) -> Probes:
    """One probe for each key."""
    index = draw(budget, as_uniform(keys, X.dtype))
    return Probes(index=index, budget=budget[index], bounds=_first_bounds(X, budget, index))


def warm_start(problem: Problem, probes: Probes) -> Start:
    """Look at probes until one wins."""
    X, budget, most = problem.X, problem.budget, jnp.finfo(problem.X.dtype).max
    in_sight = problem.plan.in_sight(len(X))

    def look(last: Start) -> Start:
        j = last.probes.bounds.argmin()
        probe, known = X[probes.index[j]], jnp.nan_to_num(last.probes.bounds[j], posinf=last.root)
        gaps = norm(X[probes.index] - probe[None])
        # One reading of the rows needs a scale beforehand. If it is too small, the bound still rises.
        scale = as_scale(jnp.maximum(known, jnp.where(gaps > 0, gaps, gaps.max()).min()))
        squares = jnp.square((X - probe[None]) * (1 / scale)).sum(-1)
        # XLA would fuse a `minimum` into the sum, and make it ten times slower on a CPU.
        squares = jnp.where(
            budget > 0, jnp.where(squares < _HORIZON**2, squares, _HORIZON**2), jnp.inf
        )
        sight = None if in_sight is None else lax.top_k(-squares, in_sight)[1]
        seen = slice(None) if sight is None else sight
        weights = cheapest(squares[seen], budget[seen], rough=True)
        squares = jnp.where(weights > 0, squares[seen], 0)
        root = jnp.minimum(scale * jnp.sqrt(matmul(weights, squares)), most)
        # The root of a cost changes no faster than the probe moves.
        bounds = jnp.fmax(last.probes.bounds, root - gaps)
        return Start(
            sight=sight,
            probe=probe,
            weights=weights,
            root=root,
            probes=dataclasses.replace(probes, bounds=bounds),
            wins=(root / _NEAR_ENOUGH <= bounds.min()) & (squares.max() < _HORIZON**2),
            looks=last.looks + 1,
        )

    first = Start(
        sight=None if in_sight is None else jnp.zeros(in_sight, jnp.int32),
        probe=X[0],
        weights=budget[:in_sight],
        root=budget[0],
        probes=probes,
        wins=jnp.array(False),
        looks=jnp.int32(0),
    )
    # So many looks take one probe's scale through the whole range of floats.
    each = 2 + math.ceil(2 * math.log(most) / math.log(_HORIZON))
    return loops.while_loop(lambda s: ~s.wins & (s.looks < each * len(probes.index)), look, first)
