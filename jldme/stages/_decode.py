"""The stages, composed."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._rows._sample import sample_rows
from jldme.stages._entries import Entries
from jldme.stages._listing._filter import MOST_PASSES
from jldme.stages._listing._merge import merge
from jldme.stages._listing._pairs import add_pairs
from jldme.stages._listing._refine import MOST_STEPS, refine
from jldme.stages._listing._shorten import shorten
from jldme.stages._plan import Plan, rank_for
from jldme.stages._search._list_loop import list_loop

_MOST_REFINEMENTS = 3


def decode(key: Array, X: Array, usable: Array, alpha: Array, plan: Plan) -> Entries:
    """Search a sample of the `usable` rows, then refine the list on all of them."""
    keys = jax.random.split(key, (_MOST_REFINEMENTS + 1, MOST_PASSES))
    stride = plan.stride(len(X))
    sample, drawn = sample_rows(keys[-1, 0], X, usable, stride)
    budget = jnp.where(drawn, 2 * stride / (alpha * len(X)), 0)
    entries = list_loop(keys[-1, 1], sample, budget, alpha, plan)
    if not plan.route.refines:
        return entries

    longest = rank_for(alpha, plan.units)
    entries = shorten(entries, longest, plan.capacity)
    # Passes over all rows are cheap only while the search has seen much of them anyway.
    steps = max(MOST_STEPS // stride, 3)

    def polish(state: tuple[Entries, Array, Array]) -> tuple[Entries, Array, Array]:
        entries, _, t = state
        merged = merge(entries, alpha, t > 0)
        stale = (t == 0) | (merged.valid != entries.valid).any()
        again = functools.partial(refine, keys[t], X, merged, alpha, t > 0, steps)
        return lax.cond(stale, again, lambda: entries), stale, t + 1

    state = entries, jnp.array(True), jnp.int32(0)
    entries = lax.while_loop(lambda s: s[1] & (s[2] < _MOST_REFINEMENTS), polish, state)[0]
    return add_pairs(entries, alpha, longest)
