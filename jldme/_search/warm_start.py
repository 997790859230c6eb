"""WarmStart: a probe whose trace cost is nearly the least among some random rows.

A trace cost only rises as weight is removed. So the rows are drawn once for the whole search, each
keeps a lower bound, and only the one whose bound is least needs a fresh look.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record, take
from jldme._numerics import as_scale, matmul, norm, product_error
from jldme._search.bounds import Points, bounds_at
from jldme._search.parts import Problem
from jldme._search.plan import PROBES_PER_UNIT
from jldme._weights import UNIT, as_uniform, cheapest, draw, dual_bound, least

# A probe wins if the root of its cost is within this factor of every bound.
_NEAR_ENOUGH = 1.2
# A spent row stops being a probe if it lies within this many roots of the cost from a core.
_BESIDE = 4.0
# Clipping at this many times the scale keeps squares finite.
_HORIZON = 1e12
# After a round, so many probes about its core get new bounds, at these multiples of its cost.
_NEIGHBOURS, _LEVELS = 4 * PROBES_PER_UNIT, (1.4, 2.0, 2.8, 4.0, 8.0, 64.0, 4096.0)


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
        edge: No other row with a budget is nearer than this.
        probe: `(d,)`.
        weights: The nearest unit of weight, on those rows.
        root: The root of its trace cost.
        probes: All of them, with what the looks have shown.
        wins: Whether no other probe can be much cheaper.
        looks: How many there were.
    """

    sight: Array | None
    edge: Array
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
        left = budget[self.sight] - weights
        # Slivers would fill the sight of later descents. These lie within the core's ball.
        return budget.at[self.sight].set(jnp.where(left < self.probes.budget[0] / 2, 0, left))

    def probes_left(self, X: Array, budget: Array, core: Array) -> Probes:
        """The probes after a round. An honest one leaves only beside a core, which then serves."""
        probes = self.probes
        spent = budget[probes.index] <= probes.budget / 2
        gaps = norm(X[probes.index] - core[None])
        bounds = jnp.where(spent & (gaps / _BESIDE <= self.root), jnp.inf, probes.bounds)
        if self.sight is not None:
            near = least(gaps, min(_NEIGHBOURS, len(gaps)))
            bounds = bounds.at[near].max(self._bounds_in_sight(X, budget, probes.index[near]))
        return dataclasses.replace(probes, bounds=bounds)

    def _bounds_in_sight(self, X: Array, budget: Array, index: Array) -> Array:
        """A bound at some level counts only rows below it. Those are in sight, up to the edge."""
        scale, budget = as_scale(self.root), budget[self.sight]
        rows = _points(jnp.where(budget[:, None] > 0, X[self.sight] - self.probe[None], 0), scale)
        offsets = X[index] - self.probe[None]
        probes = _points(offsets, scale)
        room = jnp.fmax(self.edge * (1 - product_error(X)) - norm(offsets), 0) / scale
        levels = jnp.minimum(jnp.asarray(_LEVELS, X.dtype)[:, None], jnp.square(room)[None])
        products = matmul(probes.coordinates, rows.coordinates.T)
        scores = probes.squares[:, None] + rows.squares[None] - 2 * products
        costs = jax.vmap(lambda t: dual_bound(UNIT * t, t[:, None] - scores, budget))(levels)
        return scale * jnp.sqrt(jnp.maximum(costs.max(0), 0))


def _points(offsets: Array, scale: Array) -> Points:
    """For distances by matrix products. Clipping and rounding only lower them."""
    # XLA would store a quotient, as a second copy of the rows.
    scaled = jnp.clip(offsets * (1 / scale), -_HORIZON, _HORIZON)
    squares = jnp.square(scaled).sum(-1) * (1 - product_error(scaled))
    return Points(coordinates=scaled, squares=squares)


def _first_bounds(X: Array, budget: Array, index: Array) -> Array:
    """Bounds for all probes, over all rows."""
    offsets = jnp.where(budget[:, None] > 0, X - X[index[:1]], 0)
    sizes = jnp.abs(offsets[index]).max(-1)
    scale = as_scale(jnp.sort(sizes)[len(sizes) // 2])
    rows = _points(offsets, scale)
    probes = take(rows, index)

    def level(probe: Points) -> Array:
        """The other probes suggest where a unit of weight ends."""
        scores = probes.squares - 2 * matmul(probes.coordinates, probe.coordinates)
        return probe.squares + scores[least(scores, PROBES_PER_UNIT)].max()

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
        sizes = jnp.abs(X[probes.index] - probe[None]).max(-1)
        # One reading of the rows needs a scale beforehand. If it is too small, the bound still rises.
        scale = as_scale(jnp.maximum(known, jnp.where(sizes > 0, sizes, sizes.max()).min()))
        squares = jnp.square((X - probe[None]) * (1 / scale)).sum(-1)
        gaps = scale * jnp.sqrt(squares[probes.index])
        # XLA would fuse a `minimum` into the sum, and make it ten times slower on a CPU.
        squares = jnp.where(
            budget > 0, jnp.where(squares < _HORIZON**2, squares, _HORIZON**2), jnp.inf
        )
        sight = None if in_sight is None else least(squares, in_sight)
        seen = slice(None) if sight is None else sight
        weights = cheapest(squares[seen], budget[seen], rough=True)
        edge = scale * jnp.sqrt(squares[seen].max())
        squares = jnp.where(weights > 0, squares[seen], 0)
        root = jnp.minimum(scale * jnp.sqrt(matmul(weights, squares)), most)
        # The root of a cost changes no faster than the probe moves.
        bounds = jnp.fmax(last.probes.bounds, root - gaps)
        return Start(
            sight=sight,
            edge=edge,
            probe=probe,
            weights=weights,
            root=root,
            probes=dataclasses.replace(probes, bounds=bounds),
            wins=(root / _NEAR_ENOUGH <= bounds.min()) & (squares.max() < _HORIZON**2),
            looks=last.looks + 1,
        )

    first = Start(
        sight=None if in_sight is None else jnp.zeros(in_sight, jnp.int32),
        edge=budget[0],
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
