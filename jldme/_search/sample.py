"""The uniform sample that the search runs on."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jldme._alpha import alpha_faults
from jldme._internal.records import public_record
from jldme._rows.dense import Dense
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
        weights: `(m,)`, which add up to `size`; or `None` if X has none.
    """

    rows: Array
    n: Array
    alpha: Array
    plan: Plan = dataclasses.field(metadata={"static": True})
    weights: Array | None = None

    @property
    def size(self) -> Array:
        """The number of rows that were drawn."""
        return jnp.minimum(self.n, len(self.rows))

    @property
    def budget(self) -> Array:
        """`(m,)`: `2 / (alpha size)` times any weights; 0 if a row is not usable or alpha is bad."""
        # With no budget the loops end at once, so a bad member of a batch costs nothing.
        share = 2 / (safe_alpha(self) * self.size.astype(self.rows.dtype))
        X = as_rows(self)
        return share * X.weigh(X.usable & _is_fine(self))


def as_rows(sample: SearchSample) -> Dense:
    return Dense(values=sample.rows, weights=sample.weights)


def _is_fine(sample: SearchSample) -> Array:
    return first_failure(*alpha_faults(sample.alpha, sample.plan.floor)) == Status.SUCCESS


def safe_alpha(sample: SearchSample) -> Array:
    """The sample's alpha, or 1 in place of a bad one."""
    return jnp.where(_is_fine(sample), sample.alpha, 1)
