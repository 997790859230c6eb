"""The loop of OutputList: descend, note the entry, remove its weight."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._progress import show_progress
from jldme._record import put, record
from jldme._weights import compact
from jldme.stages._entries import Entries, no_entries, summarise
from jldme.stages._plan import UNIT, Plan, rank_for
from jldme.stages._search._descend_cost import MOST_STEPS, descend_cost, no_trail
from jldme.stages._search._dice import roll
from jldme.stages._search._nearby import descend_nearby, draw_pool


@record
class _Search:
    """A search under way.

    Attributes:
        cores: One entry for each round.
        done: The number of rounds so far.
        budget: What they have left.
        memory: What one descent hands to the next.
    """

    cores: Entries
    done: Array
    budget: Array
    memory: Any


def _loop(one_round: Callable[[_Search], _Search], start: _Search, plan: Plan) -> Entries:
    def unfinished(state: _Search) -> Array:
        return (state.budget.sum() >= UNIT) & (state.done < plan.rounds)

    def step(state: _Search) -> _Search:
        state = one_round(state)
        if plan.config.progress:
            done = jnp.where(unfinished(state), 1 - state.budget.sum() / start.budget.sum(), 1)
            jax.debug.callback(functools.partial(show_progress, task="search"), done)
        return state

    return _loops.while_loop(unfinished, step, start).cores


def list_loop(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan) -> Entries:
    """One entry for each round, until less than unit weight is left."""
    gaussian_key, guess_key, key = jax.random.split(key, 3)
    keys = jax.random.split(key, (plan.rounds, 2))
    gaussian = jax.random.normal(gaussian_key, X.shape[1:], X.dtype)
    rank, guess = rank_for(alpha, plan.dim), plan.kernel.first_guess(guess_key, X.dtype)

    def one_round(state: _Search) -> _Search:
        # Each round takes keys of its own, which JAX's check for reuse cannot see.
        dice = roll(jax.random.clone(keys)[state.done], MOST_STEPS, plan, X.dtype)
        _, weights, trail = descend_cost(dice, X, state.budget, rank, plan, state.memory, guess)
        index, kept = compact(dice.core[0], weights, plan.support(len(X)))
        core = summarise(X[index], kept, weights.sum() * alpha / 2, gaussian)
        left = jnp.maximum(state.budget - weights, 0)
        return _Search(
            cores=put(state.cores, state.done, core), done=state.done + 1, budget=left, memory=trail
        )

    start = _Search(
        cores=no_entries(plan.rounds, X), done=jnp.int32(0), budget=budget, memory=no_trail(X, plan)
    )
    return _loop(one_round, start, plan)


def nearby_loop(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan) -> Entries:
    """The same for a trace cost, and an even budget of at most `plan.units` in all."""
    gaussian_key, pool_key = jax.random.split(key)
    gaussian = jax.random.normal(gaussian_key, X.shape[1:], X.dtype)

    def one_round(state: _Search) -> _Search:
        index, weights, pool = descend_nearby(state.memory, X, state.budget, plan)
        core = summarise(X[index], weights, weights.sum() * alpha / 2, gaussian)
        left = state.budget.at[index].add(-weights)
        return _Search(
            cores=put(state.cores, state.done, core), done=state.done + 1, budget=left, memory=pool
        )

    pool = draw_pool(pool_key, X, budget, plan)
    start = _Search(cores=no_entries(plan.rounds, X), done=jnp.int32(0), budget=budget, memory=pool)
    return _loop(one_round, start, plan)
