"""The loop of OutputList: descend, note the entry, remove its weight."""

import sys

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._record import put, zeros_like_result
from jldme._rows._frame import no_frame
from jldme.stages._entries import Entries, summarise
from jldme.stages._plan import Plan, rank_for
from jldme.stages._search._descend_cost import KEY_SHAPE, descend_cost

# Less than unit weight leaves the cost undefined; rounding must not hide the last unit.
_UNIT = 1 - 1e-3


def _draw_progress(left: Array, total: Array) -> None:
    finished = left < _UNIT
    done = 1.0 if finished else float(1 - left / total)
    bar = "#" * round(30 * done)
    print(
        f"\rjldme [{bar:<30}] {done:4.0%}", end="\n" * bool(finished), file=sys.stderr, flush=True
    )


def list_loop(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan) -> Entries:
    """One entry for each round, until less than unit weight is left."""
    rank, total = rank_for(alpha, plan.dim), budget.sum()

    keys = jax.random.split(key, (plan.rounds + 1, KEY_SHAPE[0] + 1, 2))
    guess = plan.kernel.first_guess(keys[-1, 0, 0], X.dtype)

    @jax.jit
    def entry(keys: Array, weights: Array) -> Entries:
        return summarise(keys, X, weights, alpha, plan.support(len(X)))

    def unfinished(state: tuple) -> Array:
        _, budget, _, t = state
        return (budget.sum() >= _UNIT) & (t < plan.rounds)

    def one_round(state: tuple) -> tuple:
        entries, budget, frame, t = state
        _, weights, frame = descend_cost(keys[t, 1:], X, budget, rank, plan, frame, guess)
        budget = jnp.maximum(budget - weights, 0)
        if plan.config.progress:
            jax.debug.callback(_draw_progress, budget.sum(), total)
        return put(entries, t, entry(keys[t, 0], weights)), budget, frame, t + 1

    blank = zeros_like_result(entry, keys[0, 0], budget)
    entries = jax.tree.map(lambda x: jnp.broadcast_to(x, (plan.rounds, *x.shape)), blank)
    return lax.while_loop(unfinished, one_round, (entries, budget, no_frame(X), jnp.int32(0)))[0]
