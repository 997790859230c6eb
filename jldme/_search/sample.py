"""The uniform sample that the search runs on."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jldme._alpha import alpha_faults
from jldme._internal.records import public_record
from jldme._numerics import usable_rows
from jldme._search.plan import Plan
from jldme._status import Status, first_failure


@public_record
class SearchSample:
    """The rows that the search runs on, and the settings of the call.

    Attributes:
        rows: `(m, d)`. Those beyond `size` are padding, and hold the largest float.
        n: The number of rows of X.
        alpha: As it was passed.
        plan: The static sizes. Its contents are private.
    """

    rows: Array
    n: Array
    alpha: Array
    plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> Array:
        """The number of rows that were drawn."""
        return jnp.minimum(self.n, len(self.rows))

    @property
    def budget(self) -> Array:
        """`(m,)`: `2 / (alpha size)`, or 0 for a row that is not usable, and after a bad alpha."""
        # With no budget the loops end at once, so a bad member of a batch costs nothing.
        share = 2 / (safe_alpha(self) * self.size.astype(self.rows.dtype))
        return jnp.where(usable_rows(self.rows) & _is_fine(self), share, 0)


def _is_fine(sample: SearchSample) -> Array:
    return first_failure(*alpha_faults(sample.alpha, sample.plan.floor)) == Status.SUCCESS


def safe_alpha(sample: SearchSample) -> Array:
    """The sample's alpha, or 1 in place of a bad one."""
    return jnp.where(_is_fine(sample), sample.alpha, 1)
