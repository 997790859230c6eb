"""Cores: the weights that the rounds of a search remove, and their description as entries."""

import jax.numpy as jnp
from jax import Array

from jldme._numerics import as_unit, divide, weighted_mean
from jldme._record import map_in_batches, record
from jldme._weights import as_uniform, compact
from jldme.linalg._bounds import power_method_margin
from jldme.linalg._power import top_variance
from jldme.stages._entries import SPREAD_FAILURE, Entries

_POWER_STEPS = 12
# So many radii and spreads hold nearly all of a group whose tail has not been measured.
_REACH_RADII, _REACH_SPREADS = 1.5, 4.0


@record
class Cores:
    """What the rounds of a search removed, one round on each place of the leading axis.

    Attributes:
        means: The exact means of the removed weights.
        mass: Their sums, in units of budget; 0 for a round that did not run.
        index: The places of some rows that were drawn by those weights.
        kept: The weights that those rows stand for.
    """

    means: Array
    mass: Array
    index: Array
    kept: Array


def no_cores(rounds: int, drawn: int, X: Array) -> Cores:
    means, mass, kept = (
        jnp.zeros((rounds, *shape), X.dtype) for shape in (X.shape[1:], (), (drawn,))
    )
    return Cores(means=means, mass=mass, index=kept.astype(jnp.int32), kept=kept)


def as_core(key: Array, X: Array, weights: Array, places: Array, most: int) -> Cores:
    """The core, without a leading axis, of weights on rows that have these places in the search."""
    index, kept = compact(as_uniform(key, X.dtype), weights, most)
    return Cores(
        means=weighted_mean(X, weights), mass=weights.sum(), index=places[index], kept=kept
    )


def summarise(gaussian: Array, X: Array, cores: Cores, alpha: Array) -> Entries:
    """The cores as entries, with the lengths of their drawn rows."""
    margin = power_method_margin(len(gaussian), _POWER_STEPS, SPREAD_FAILURE)

    def entry(core: Cores) -> Entries:
        share = divide(core.kept, core.kept.sum())
        rows = jnp.where(share[:, None] > 0, X[core.index] - core.means[None], 0)
        unit = as_unit(jnp.abs(rows).max())
        rows = jnp.sqrt(share)[:, None] * rows / unit
        trace = jnp.square(rows).sum()
        top = top_variance(rows, trace, gaussian, _POWER_STEPS)
        variances = jnp.clip(jnp.stack([trace, top, top * margin]), 0, trace)
        radius, spread, bound = unit * jnp.sqrt(variances)
        return Entries(
            means=core.means,
            weight=core.mass * alpha / 2,
            count=divide(1, jnp.square(share).sum()),
            radius=radius,
            spread=spread,
            bound=bound,
            reach=_REACH_RADII * radius + _REACH_SPREADS * spread,
        )

    return map_in_batches(entry, cores, cores.index.shape[1] * X.shape[1])
