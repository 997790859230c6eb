"""What the parts of a descent are given, what they return, and their protocols."""

import dataclasses
import math
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jldme._config import Config
from jldme._internal.records import public_record
from jldme._numerics import HORIZON, is_zero, matmul
from jldme._search.plan import Plan
from jldme.sdp._centred import SharedRows

# In place of a squared length that is out of range.
REMOTE = HORIZON**2


@public_record
class Problem:
    """What one descent works on. The built-in rules read nothing but what is listed here.

    In `output_list` on the fast route, the rows are only a neighbourhood: as many as held three units
    of budget at first, or more.

    Attributes:
        X: `(n, d)` rows. Those without budget may hold anything, NaN included.
        budget: `(n,)`, the paper's b, with a sum of at least 1.
        rank: The rank of the cost, the paper's l. It may be traced.
        guess: The random block that rough searches for eigenvectors start from.
        plan: The static sizes. Its contents are private.
        log_base_cost: The logarithm of a cost that is known to be `O(l sigma^2)`, at which a descent
            may stop. It is `None` or minus infinity if none is known.
        honest_rows: An upper bound on the number of honest rows in the whole search, or `None`.
        shared: While probes are solved as a batch, the rows about a point near them all. Otherwise
            `None`. Its contents are private, and a rule may ignore it.
    """

    X: Array
    budget: Array
    rank: Array
    guess: Array
    plan: Plan = dataclasses.field(metadata={"static": True})
    log_base_cost: Array | None = None
    honest_rows: Array | None = None
    shared: SharedRows | None = None

    @property
    def log_progress(self) -> float:
        """A step counts if it changes the logarithm of the cost by this negative amount."""
        return math.log(self.plan.required_gain)

    @property
    def share(self) -> Array:
        """`l / r`, where r is the less of d and the number of honest rows.

        The honest rows' trace is at most `r sigma^2`, so this share of it is at most `l sigma^2`.
        """
        d = self.X.shape[1]
        r = d if self.honest_rows is None else jnp.clip(self.honest_rows, 1, d)
        return jnp.minimum(self.rank.astype(self.budget.dtype) / r, 1)

    @property
    def config(self) -> Config:
        """The settings of the call."""
        return self.plan.config

    @property
    def max_rank(self) -> int:
        """A static upper bound on `rank`, for sizing arrays."""
        return self.plan.rank

    @property
    def probes(self) -> int:
        """How many random rows a step must consider, for the stated chance of failure; the paper's p."""
        return self.plan.probes

    @property
    def support(self) -> int:
        """How many rows, drawn by weight, are enough for a rough second moment of a unit of weight."""
        return len(self.X) if self.plan.local else self.plan.support(len(self.X))


@public_record
class Solution:
    """A probe, its cost, and the rows as seen from it. Lengths are over the root of the cost.

    Attributes:
        probe: `(d,)`, the paper's nu.
        log_cost: The logarithm of its cost theta, which may itself overflow. Infinite at the start
            of a descent.
        weights: `(n,)`, the paper's w-bar: of mass 1, within budget, and of that cost.
        basis: `(d, r)`. Its columns span the top subspace V, or are zero. If all are zero, V is
            the whole space.
        coordinates: `(n, r)`, the rows about the probe in that basis.
        outside: `(n,)`, what each row adds to a cost beyond those coordinates, at the least.
        scores: `(n,)`, `(x - nu)^T M (x - nu)` for some matrix M in the Fantope.
    """

    probe: Array
    log_cost: Array
    weights: Array
    basis: Array
    coordinates: Array
    outside: Array
    scores: Array

    @property
    def whole(self) -> Array:
        """Whether V is the whole space."""
        return is_zero(self.basis)

    @property
    def squares(self) -> Array:
        """`(n,)`, the squared lengths by which weight is removed."""
        return jnp.square(self.coordinates).sum(-1) + self.outside

    def project(self, row: Array) -> Array:
        """The `(d,)` point `nu + P_V (row - nu)`."""
        point = self.probe + matmul(self.basis, matmul(row - self.probe, self.basis))
        # Near the largest float the products overflow.
        return jnp.where(self.whole | ~jnp.isfinite(point).all(), row, point)


class CostRule(Protocol):
    """ApproxCost: `rule(key, problem, probe, log_ceiling)` gives the `Solution` at a `(d,)` probe.

    It looks for the cheapest unit of weight within the problem's budget. It may give up once it has
    shown that the cost is not far below `exp(log_ceiling)`.
    """

    def __call__(
        self, key: Array, problem: Problem, probe: Array, log_ceiling: Array, /
    ) -> Solution: ...


class ProbeRule(Protocol):
    """One step of a descent: `rule(key, problem, current, cost)` gives the best `Solution` it finds.

    It solves other probes with the `CostRule`. The descent stops unless one is cheaper than `current`
    by `problem.log_progress`. So the guarantee needs a much cheaper probe to be found whenever an honest
    row gives one. The fast route sees to that itself, after the stop; on the others this rule must. In
    the first step `current` has an infinite cost and no V.
    """

    def __call__(
        self, key: Array, problem: Problem, current: Solution, cost: CostRule, /
    ) -> Solution: ...


class RemovalRule(Protocol):
    """`rule(weights, squares)` gives the `(n,)` part of the unit `weights` to take out of the budget.

    `squares` are the rows' squared lengths about the probe, over the cost. The search needs a mass of
    at least 1/2, and the guarantee needs no row to be far beyond the median.
    """

    def __call__(self, weights: Array, squares: Array, /) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Parts:
    """The three rules that a descent is made of."""

    cost: CostRule
    choose_probe: ProbeRule
    remove_weight: RemovalRule
