"""The list as it passes from stage to stage."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import public_record
from jldme._numerics import divide, norm

# The chance that an entry's `bound` is below the root of its top eigenvalue.
SPREAD_FAILURE = 1e-3
# The mean or spread of a random draw is seldom more than this many standard errors from the truth.
STANDARD_ERRORS = 2.0
# A group reaches at least this many spreads beyond its radius, for rows that it has not seen.
TAIL = 4.0
# Repeated rows lie exactly at the reach of a join, and rounding must not put them beyond it.
_MARGIN = 1.001


@public_record
class Entries:
    """Groups of rows, one on each place of the leading axis.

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


def as_table(entries: Entries) -> Array:
    """Each entry as one row. A loop then moves it in one kernel, and not in one for each field."""
    means, *scalars = jax.tree.leaves(entries)
    return jnp.concatenate([jnp.stack(scalars, -1), means], -1)


def from_table(table: Array) -> Entries:
    _, *names = (field.name for field in dataclasses.fields(Entries))
    scalars = {name: table[..., i] for i, name in enumerate(names)}
    return Entries(means=table[..., len(names) :], **scalars)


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
