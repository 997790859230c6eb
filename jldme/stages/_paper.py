"""OutputList and DescendCost, in the paper's notation. Every route runs these two loops."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._progress import show_progress
from jldme._record import choose, put, record, zeros_like_result
from jldme._weights import UNIT
from jldme.stages._cores import Cores, as_core, no_cores
from jldme.stages._parts import Parts, Problem, Solution
from jldme.stages._warm_start import Pool, Start, warm_start, without_spent


@record
class _Descent:
    """The `best` solution after `t` steps, and whether the last of them was a `success`."""

    best: Solution
    t: Array
    success: Array


def descend_cost(
    keys: Array, problem: Problem, start: Start, parts: Parts
) -> tuple[Solution, Array]:
    """The last iterate, and the weight w-hat to remove. There is one key for each step."""

    def step(state: _Descent) -> _Descent:
        key = jax.random.clone(keys)[state.t]
        new = parts.choose_probe(key, problem, state.best, cost)
        success = new.log_cost < state.best.log_cost + problem.log_progress
        return _Descent(best=choose(success, new, state.best), t=state.t + 1, success=success)

    cost = jax.jit(parts.cost)  # So that it is traced once, for its shapes and for the loop.
    blank = zeros_like_result(cost, keys[0], problem, start.probe, start.root)
    first = dataclasses.replace(
        blank, probe=start.probe, log_cost=blank.log_cost + jnp.inf, weights=start.weights
    )
    state = _Descent(best=first, t=jnp.int32(0), success=jnp.array(True))
    last = _loops.while_loop(lambda s: s.success & (s.t < len(keys)), step, state).best
    return last, parts.remove_weight(last.weights, last.squares)


@record
class _Search:
    """The list `L` after `q` rounds, the budget `b` that they have left, and the `pool` of probes."""

    L: Cores
    q: Array
    b: Array
    pool: Pool


def output_list(
    keys: Array, problem: Problem, pool: Pool, parts: Parts, in_sight: int | None
) -> Cores:
    """One core for each round, until less than a unit of budget is left. Each has a row of keys.

    With an even budget, a trace's descent needs only the `in_sight` rows nearest to its start.
    """
    X, plan = problem.X, problem.plan

    def unfinished(state: _Search) -> Array:
        return (state.b.sum() >= UNIT) & (state.q < plan.rounds)

    def one_round(state: _Search) -> _Search:
        own = jax.random.clone(keys)[state.q]
        start = warm_start(state.pool, dataclasses.replace(problem, budget=state.b), in_sight)
        seen = slice(None) if start.sight is None else start.sight
        near = dataclasses.replace(problem, X=X[seen], budget=state.b[seen])

        _, w_hat = descend_cost(own[1:], near, start, parts)
        core = as_core(own[0], near.X, w_hat, places[seen], plan.support(len(X)))
        b = jnp.maximum(state.b.at[seen].add(-w_hat), 0)

        if in_sight is not None:
            # Slivers would fill the sight of later descents. These lie within the core's ball.
            b = jnp.where(b < problem.budget / 2, 0, b)
        pool = without_spent(start, dataclasses.replace(problem, budget=b), core.means)
        state = _Search(L=put(state.L, state.q, core), q=state.q + 1, b=b, pool=pool)
        if plan.config.progress:
            done = jnp.where(unfinished(state), 1 - b.sum() / problem.budget.sum(), 1)
            jax.debug.callback(functools.partial(show_progress, task="search"), done)
        return state

    places = jnp.arange(len(X), dtype=jnp.int32)
    L = no_cores(plan.rounds, min(in_sight or len(X), plan.support(len(X))), X)
    state = _Search(L=L, q=jnp.int32(0), b=problem.budget, pool=pool)
    return _loops.while_loop(unfinished, one_round, state).L
