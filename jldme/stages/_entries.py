"""The list as it passes from stage to stage."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import as_unit, divide, norm
from jldme._record import map_in_batches, record
from jldme._result import public_record
from jldme.linalg._bounds import power_method_margin
from jldme.linalg._power import top_variance

SPREAD_FAILURE = 1e-3
_POWER_STEPS = 12
# So many radii and spreads hold nearly all of a group whose tail has not been measured.
_REACH_RADII, _REACH_SPREADS = 1.5, 4.0
# Repeated rows lie exactly at the reach of a join, and rounding must not put them beyond it.
_MARGIN = 1.001


@public_record
class Entries:
    """Groups of rows, one on each place of the leading axis. Lengths are in the data's units.

    Attributes:
        means: `(slots, d)` weighted means.
        weight: The fraction of all rows that a group stands for; 0 marks an unused slot.
        count: The effective number of rows in its mean.
        radius: Their root mean square distance from it.
        spread: The root of their covariance's top eigenvalue, as an estimate.
        bound: An upper bound on that, except with probability 0.001.
        reach: The distance up to which the entry explains a row.
    """

    means: Array
    weight: Array
    count: Array
    radius: Array
    spread: Array
    bound: Array
    reach: Array

    @property
    def valid(self) -> Array:
        """Which slots are in use."""
        return self.weight > 0


def join(a: Entries, b: Entries) -> Entries:
    """The entry of the rows of both, slot by slot. Either may be unused."""
    weight = a.weight + b.weight
    p, q = divide(a.weight, weight), divide(b.weight, weight)
    line = b.means - a.means
    gap = jnp.minimum(norm(line), jnp.finfo(line.dtype).max)
    between = jnp.sqrt(p * q) * gap
    lengths = (jnp.stack([side.radius, side.spread, side.bound]) for side in (a, b))
    within = jnp.hypot(*(jnp.sqrt(s)[None] * x for s, x in zip((p, q), lengths, strict=True)))
    return Entries(
        # The heavier side is the origin, so that an unused one leaves no trace.
        means=jnp.where(
            (p >= q)[..., None], a.means + q[..., None] * line, b.means - p[..., None] * line
        ),
        weight=weight,
        count=divide(1, divide(p * p, a.count) + divide(q * q, b.count)),
        radius=jnp.hypot(within[0], between),
        spread=jnp.maximum(within[1], between),
        bound=jnp.hypot(within[2], between),
        reach=_MARGIN
        * jnp.maximum(
            jnp.where(p > 0, a.reach + q * gap, 0), jnp.where(q > 0, b.reach + p * gap, 0)
        ),
    )


def without(entries: Entries, dropped: Array) -> Entries:
    return dataclasses.replace(entries, weight=jnp.where(dropped, 0, entries.weight))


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


def summarise(key: Array, X: Array, cores: Cores, alpha: Array) -> Entries:
    """The cores as entries, with the lengths of their drawn rows."""
    gaussian = jax.random.normal(key, X.shape[1:], X.dtype)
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
