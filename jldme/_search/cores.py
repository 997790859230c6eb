"""Cores: the weights that the rounds of a search remove, and their description as entries."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._entries import SPREAD_FAILURE, STANDARD_ERRORS, TAIL, Entries
from jldme._internal import history, loops
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul, norm, total
from jldme._random import as_uniform
from jldme._search.parts import Problem
from jldme._search.screening import Stop
from jldme._search.warm_start import Start
from jldme._weights import UNIT, compact
from jldme.linalg._bounds import power_method_margin
from jldme.linalg._power import power_method

# The steps of the power method that find a core's spread.
_POWER_STEPS = 12
# Half a unit, less what rounding and a solver's tolerance may take from it.
_LEAST_MASS = 0.47
# A core may be only the inner part of a group, so its reach counts its radius with this factor.
_REACH_RADII = 1.5


@record
class Descent:
    """A sanitizing tuple `(mu_hat, w_hat)`, and the descent's `start` and `stop`.

    The weights are on the rows of the stop's neighbourhood.
    """

    mu_hat: Array
    w_hat: Array
    start: Start
    stop: Stop

    def breaks_protocol(self, problem: Problem) -> Array | bool:
        """Whether the user's parts have left what the search cannot go on with."""
        if not problem.plan.own_parts:
            return False
        budget = self.stop.neighbourhood.of(problem.budget)
        within = ((self.w_hat >= 0) & (UNIT * self.w_hat <= budget)).all()
        return ~(
            within & (self.w_hat.sum() >= _LEAST_MASS) & (self.stop.solution.log_cost < jnp.inf)
        )


@record
class Cores:
    """What the rounds of a search removed, one round on each place of the leading axis.

    Attributes:
        means: The exact means of the removed weights.
        mass: Their sums, in units of budget; 0 for a round that did not run, NaN for a faulty one.
        index: The places of some rows that were drawn by those weights.
        kept: The weights that those rows stand for.
        log_costs: The history of the descent, as a column; or `None` if none is kept.
        removed: With a history, what each row's budget lost.
    """

    means: Array
    mass: Array
    index: Array
    kept: Array
    log_costs: Array | None
    removed: Array | None


def no_cores(problem: Problem) -> Cores:
    (n, d), plan = problem.X.shape, problem.plan
    drawn = min(plan.neighbours(n) or n, plan.support(n))
    means, mass, kept = (
        jnp.zeros((plan.rounds, *shape), problem.X.dtype) for shape in ((d,), (), (drawn,))
    )
    return Cores(
        means=means,
        mass=mass,
        index=kept.astype(jnp.int32),
        kept=kept,
        log_costs=history.blank(plan.history, (plan.rounds, plan.most_costs, 1), mass.dtype),
        removed=jnp.zeros((plan.rounds, n), mass.dtype) if plan.history else None,
    )


def as_core(key: Array, problem: Problem, found: Descent, left: Array) -> Cores:
    """The core of one round, without a leading axis. The round has `left` this budget."""
    most, mass = problem.plan.support(len(problem.X)), found.w_hat.sum()
    index, kept = compact(as_uniform(key, mass.dtype), found.w_hat, most)
    return Cores(
        means=found.mu_hat,
        mass=jnp.where(found.breaks_protocol(problem), jnp.nan, mass),
        index=found.stop.neighbourhood.places(index),
        kept=kept,
        log_costs=found.stop.log_costs,
        removed=problem.budget - left if problem.plan.history else None,
    )


def _gram_product(rows: Array, column: Array) -> Array:
    return matmul(matmul(rows, column[:, 0]), rows)[:, None]


def summarise(gaussian: Array, X: Array, cores: Cores, alpha: Array) -> Entries:
    """The cores as entries, with the lengths of their drawn rows. After a fault none is valid."""
    margin = power_method_margin(len(gaussian), _POWER_STEPS, SPREAD_FAILURE)

    def entry(core: Cores) -> Entries:
        share = divide(core.kept, total(core.kept))
        rows = jnp.where(share[:, None] > 0, X[core.index] - core.means[None], 0)
        scale = as_scale(jnp.abs(rows).max())
        rows = jnp.sqrt(share)[:, None] * (rows * (1 / scale))
        trace = total(jnp.square(rows).sum(-1))
        covariance = functools.partial(_gram_product, rows)
        top = power_method(covariance, gaussian[:, None], _POWER_STEPS).values[0]
        variances = jnp.clip(jnp.stack([trace, top, top * margin]), 0, trace)
        radius, spread, bound = scale * jnp.sqrt(variances)
        return Entries(
            means=core.means,
            weight=jnp.where(jnp.isnan(cores.mass).any(), 0, core.mass * alpha / 2),
            count=divide(1, matmul(share, share)),
            radius=radius,
            spread=spread,
            bound=bound,
            reach=_REACH_RADII * radius + TAIL * spread,
        )

    rounds = (cores.mass != 0).sum(dtype=jnp.int32)
    return loops.map_in_batches(entry, cores, cores.index.shape[1] * X.shape[1], rounds)


def with_earlier(cores: Entries, earlier: Candidates) -> Entries:
    """Each core takes the mean of a heavier entry of an earlier list, if it could be a sample of that.

    A core that the cover restores is then as exact as that list was. None moves by more than its
    spread, which is within its tolerance, so the bound keeps its order.
    """

    def sharpened(core: Entries) -> Array:
        gaps = jnp.where(
            earlier.weight > core.weight, norm(earlier.means - core.means[None]), jnp.inf
        )
        error = divide(core.radius, jnp.sqrt(core.count))
        same = gaps.min() <= jnp.minimum(STANDARD_ERRORS * error, core.spread)
        return jnp.where(same, earlier.means[gaps.argmin()], core.means)

    return dataclasses.replace(
        cores, means=loops.map_in_batches(sharpened, cores, earlier.means.size)
    )
