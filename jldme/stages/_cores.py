"""Cores: the weights that the rounds of a search remove, and their description as entries."""

import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import choose, record, take
from jldme._numerics import as_scale, divide, total
from jldme._weights import UNIT, as_uniform, compact
from jldme.linalg._bounds import power_method_margin
from jldme.linalg._power import top_variance
from jldme.stages._entries import SPREAD_FAILURE, Entries
from jldme.stages._parts import Problem, Solution
from jldme.stages._tree import WHOLE
from jldme.stages._warm_start import Start

_POWER_STEPS = 12
# Half a unit, less what rounding and a solver's tolerance may take from it.
_LEAST_MASS = 0.47
# So many radii and spreads hold nearly all of a group whose tail has not been measured.
_REACH_RADII, _REACH_SPREADS = 1.5, 4.0
# An earlier entry above this multiple of alpha may be several groups, and would only hold a slot.
_HEAVIEST = 2.0


@record
class Descent:
    """A sanitizing tuple `(mu_hat, w_hat)` on the rows in sight, its `start` and its `last` solution."""

    mu_hat: Array
    w_hat: Array
    last: Solution
    start: Start

    def breaks_protocol(self, problem: Problem) -> Array | bool:
        """Whether the user's parts have left what the search cannot go on with."""
        if not problem.plan.own_parts:
            return False
        within = ((self.w_hat >= 0) & (UNIT * self.w_hat <= problem.budget)).all()
        return ~(within & (self.w_hat.sum() >= _LEAST_MASS) & (self.last.log_cost < jnp.inf))


@record
class Cores:
    """What the rounds of a search removed, one round on each place of the leading axis.

    Attributes:
        means: The exact means of the removed weights.
        mass: Their sums, in units of budget; 0 for a round that did not run, NaN for a faulty one.
        index: The places of some rows that were drawn by those weights.
        kept: The weights that those rows stand for.
    """

    means: Array
    mass: Array
    index: Array
    kept: Array


def no_cores(problem: Problem) -> Cores:
    (n, d), plan = problem.X.shape, problem.plan
    drawn = min(plan.in_sight(n) or n, plan.support(n))
    means, mass, kept = (
        jnp.zeros((plan.rounds, *shape), problem.X.dtype) for shape in ((d,), (), (drawn,))
    )
    return Cores(means=means, mass=mass, index=kept.astype(jnp.int32), kept=kept)


def as_core(key: Array, problem: Problem, found: Descent) -> Cores:
    """The core of one round, without a leading axis."""
    most, sight, mass = problem.plan.support(len(problem.X)), found.start.sight, found.w_hat.sum()
    index, kept = compact(as_uniform(key, mass.dtype), found.w_hat, most)
    return Cores(
        means=found.mu_hat,
        mass=jnp.where(found.breaks_protocol(problem), jnp.nan, mass),
        index=index.astype(jnp.int32) if sight is None else sight[index],
        kept=kept,
    )


def summarise(gaussian: Array, X: Array, cores: Cores, alpha: Array) -> Entries:
    """The cores as entries, with the lengths of their drawn rows. After a fault none is valid."""
    margin = power_method_margin(len(gaussian), _POWER_STEPS, SPREAD_FAILURE)

    def entry(core: Cores) -> Entries:
        share = divide(core.kept, core.kept.sum())
        rows = jnp.where(share[:, None] > 0, X[core.index] - core.means[None], 0)
        scale = as_scale(jnp.abs(rows).max())
        rows = jnp.sqrt(share)[:, None] * (rows * (1 / scale))
        trace = total(jnp.square(rows).sum(-1))
        top = top_variance(rows, trace, gaussian, _POWER_STEPS)
        variances = jnp.clip(jnp.stack([trace, top, top * margin]), 0, trace)
        radius, spread, bound = scale * jnp.sqrt(variances)
        return Entries(
            means=core.means,
            weight=jnp.where(jnp.isnan(cores.mass).any(), 0, core.mass * alpha / 2),
            count=divide(1, jnp.square(share).sum()),
            radius=radius,
            spread=spread,
            bound=bound,
            reach=_REACH_RADII * radius + _REACH_SPREADS * spread,
        )

    rounds = (cores.mass != 0).sum(dtype=jnp.int32)
    return loops.map_in_batches(entry, cores, cores.index.shape[1] * X.shape[1], rounds)


def with_earlier(cores: Entries, earlier: Candidates, alpha: Array, n: Array) -> Entries:
    """The cores, and in their unused slots the entries of an earlier list that weigh about alpha.

    Those are means of more rows than a core has, and the cover then keeps them as it keeps a core.
    Its argument holds for any `4 / alpha` cores. The list was found in n rows.
    """
    entries = Entries(
        means=earlier.means,
        weight=earlier.weight,
        count=earlier.weight * n.astype(earlier.weight.dtype),
        radius=earlier.radius,
        spread=earlier.spread,
        bound=earlier.spread,
        reach=_REACH_RADII * earlier.radius + _REACH_SPREADS * earlier.spread,
    )
    wanted = (earlier.weight >= WHOLE * alpha) & (earlier.weight <= _HEAVIEST * alpha)
    place = jnp.cumsum(~cores.valid, dtype=jnp.int32) - 1
    # After a fault there is no core, and the list must stay empty.
    filled = ~cores.valid & (place < wanted.sum(dtype=jnp.int32)) & cores.valid.any()
    return choose(filled, take(entries, jnp.argsort(~wanted)[place]), cores)
