"""Nearby alphas share their programs.

A list's slots are a shape, so every `ceil(2 / alpha)` would need programs of its own. It is rounded up
instead. The search takes its work from the value of alpha, and leaves the extra slots unused.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jldme._driver.placement import place_of
from jldme._driver.programs import is_direct
from jldme._search.plan import Plan

T = TypeVar("T")

# The sizes are 5, 10, 20, 40 and so on, so that the usual alphas have no slot to spare.
_FEWEST_SLOTS = 5
# A search's work is at most about `slots^2 max(d, slots)`. Beyond this much, twice the slots would soon
# cost more than a compilation. Then each doubling has up to four sizes, which are multiples of 10.
_MUCH_WORK = 2**18


def shared(plan: Plan) -> Plan:
    """The plan for all concrete alphas that round up to one size, and have one kind of cost."""
    if plan.floor or not plan.fast:
        return plan
    power = _FEWEST_SLOTS << ((plan.units - 1) // _FEWEST_SLOTS).bit_length()
    step = max(power // 2, _FEWEST_SLOTS)
    if power**2 * max(plan.dim, power) > _MUCH_WORK:
        step = min(step, max(power // 8, 2 * _FEWEST_SLOTS))
    most = -(-plan.units // step) * step
    fewest = max(most - step + 1, plan.trace_units if plan.cost_is_trace else 1)
    return dataclasses.replace(plan, units=most, fewest_units=fewest)


def resized(records: T, extra: int) -> T:
    """With so many more unused slots at the end, or fewer. Those hold 0, or -1 in place of an index.

    A direct call does that on the host, which compiles nothing.
    """
    if not extra:
        return records
    direct = is_direct(records)

    def resize(field: Any) -> Any:
        if not field.ndim:
            return field
        if extra < 0:
            return field[:extra] if direct else lax.slice_in_dim(field, 0, extra)
        unused = -1 if jnp.issubdtype(field.dtype, jnp.integer) else 0
        widths = [(0, extra)] + [(0, 0)] * (field.ndim - 1)
        return (np if direct else jnp).pad(field, widths, constant_values=unused)

    if not direct:
        return jax.tree.map(resize, records)
    return jax.device_put(jax.tree.map(resize, jax.device_get(records)), place_of(records))
