"""The loop of OutputList: descend, note the entry, remove its weight."""

import sys

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._record import put, record, zeros_like_result
from jldme._rows._frame import Frame, no_frame
from jldme.stages._entries import Entries, summarise
from jldme.stages._plan import UNIT, Plan, rank_for
from jldme.stages._search._descend_cost import KEY_SHAPE, descend_cost


@record
class _Search:
    """The `cores` found in the rounds `done`, the `budget` left, and the last descent's `frame`."""

    cores: Entries
    budget: Array
    frame: Frame
    done: Array


def _draw_progress(left: Array, total: Array) -> None:
    finished = left < UNIT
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

    def unfinished(state: _Search) -> Array:
        return (state.budget.sum() >= UNIT) & (state.done < plan.rounds)

    def one_round(state: _Search) -> _Search:
        own = keys[state.done]
        _, weights, frame = descend_cost(own[1:], X, state.budget, rank, plan, state.frame, guess)
        left = jnp.maximum(state.budget - weights, 0)
        if plan.config.progress:
            jax.debug.callback(_draw_progress, left.sum(), total)
        cores = put(state.cores, state.done, entry(own[0], weights))
        return _Search(cores=cores, budget=left, frame=frame, done=state.done + 1)

    blank = zeros_like_result(entry, keys[0, 0], budget)
    cores = jax.tree.map(lambda x: jnp.broadcast_to(x, (plan.rounds, *x.shape)), blank)
    start = _Search(cores=cores, budget=budget, frame=no_frame(X), done=jnp.int32(0))
    return lax.while_loop(unfinished, one_round, start).cores
