"""The list that users get."""

import jax.numpy as jnp
from jax import Array

from jldme._internal.records import public_record
from jldme._numerics import as_scale
from jldme._status import Status


@public_record
class Candidates:
    """A list of candidate means, padded to a fixed capacity.

    Unused rows repeat row 0 in `means`, `spread`, `radius` and `reach`, so a minimum over rows
    needs no mask. When there is no answer, `size` is 0 and those fields are NaN.

    Attributes:
        means: `(capacity, d)`, tightest first.
        size: The number of real entries.
        valid: `(capacity,)`, their mask.
        spread: `(capacity,)`. The root of the top eigenvalue of the covariance of the rows behind
            each entry, with a margin: it is too small with probability at most 0.001.
        radius: `(capacity,)`. The root mean square distance of those rows from the entry.
        reach: `(capacity,)`. The distance up to which `assign` lets the entry explain a row. It
            is 0 for an alternative; see `is_group`.
        weight: `(capacity,)`. The fraction of all rows that the entry stands for; 0 if unused.
        status: 0 for success, else a `Status` code.
    """

    means: Array
    size: Array
    valid: Array
    spread: Array
    radius: Array
    reach: Array
    weight: Array
    status: Array

    @property
    def is_group(self) -> Array:
        """`(capacity,)`. Which entries label rows. The other valid ones are alternatives."""
        return self.valid & (self.reach >= self.radius)


def pack(
    means: Array, *, spread: Array, radius: Array, reach: Array, weight: Array, status: Array
) -> Candidates:
    """Sort the entries that have weight, and pad the list."""
    present = (weight > 0) & (status == Status.SUCCESS)
    size = present.sum(dtype=jnp.int32)
    valid = jnp.arange(len(weight), dtype=jnp.int32) < size
    order = jnp.argsort(
        jnp.where(present, jnp.minimum(spread, jnp.finfo(spread.dtype).max), jnp.inf)
    )
    order = jnp.where(valid, order, order[0])
    # An alternative has no reach, and `is_group` knows it by a radius that exceeds its reach.
    radius = jnp.where(reach > 0, radius, as_scale(radius))
    spread, radius, reach, weight = jnp.where(
        size > 0, jnp.stack([spread, radius, reach, weight])[:, order], jnp.nan
    )
    return Candidates(
        means=jnp.where(size > 0, means[order], jnp.nan),
        size=size,
        valid=valid,
        spread=spread,
        radius=radius,
        reach=reach,
        weight=jnp.where(valid, weight, 0),
        status=status,
    )
