"""OutputList and DescendCost, in the paper's notation. Every route runs these two loops.

A comment that starts with a bar is the paper's line. The routes differ in their `parts`, which
`routes.py` lists, and `docs/paper.md` gives the reason for each departure from the print.

By the theorem "Descend Cost Sanitizes Dataset", every round either lists a point near the honest mean or
removes almost no honest weight. By the "Main Corollary", the list then holds such a point.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import history, loops
from jldme._internal.messages import report_progress
from jldme._internal.records import choose, put, record
from jldme._numerics import total, weighted_mean
from jldme._search import base_case
from jldme._search.cores import Cores, Descent, as_core, no_cores
from jldme._search.parts import Parts, Problem, Solution
from jldme._search.screening import Steps, screened
from jldme._search.warm_start import Probes, probes_after_round, warm_start
from jldme._weights import UNIT


@record
class Search:
    """The list `L` after `q` rounds, the budget `b` that they left, and what they know for the next.

    That is the warm start's `probes`, and the logarithm of the cost at which a descent may stop.
    """

    L: Cores
    q: Array
    b: Array
    probes: Probes
    log_base_cost: Array


def begin(problem: Problem, probes: Probes) -> Search:
    # | b_i = 2 / (alpha n), L = {}
    L, known = no_cores(problem), base_case.known(problem)
    return Search(L=L, q=jnp.int32(0), b=problem.budget, probes=probes, log_base_cost=known)


def output_list(
    keys: Array, problem: Problem, state: Search, parts: Parts, until: Array | int
) -> Search:
    """OutputList(X, alpha), up to round `until`. Each round has a row of keys, and gives one core."""

    def unfinished(state: Search) -> Array:
        # | while |b|_1 > 0
        return (total(state.b) >= UNIT) & (state.q < problem.plan.rounds)

    def one_round(state: Search) -> Search:
        own = loops.key_at(keys, state.q)
        left = dataclasses.replace(problem, budget=state.b, log_base_cost=state.log_base_cost)
        # | (mu_hat, w_hat) = DescendCost(X, b)
        found = descend_cost(own, left, state.probes, parts)
        # | b = b - w_hat
        b = found.stop.neighbourhood.spend(state.b, found.w_hat, problem.budget)
        # | L = L + {mu_hat}
        L = put(state.L, state.q, as_core(own[0], left, found, b))
        probes = probes_after_round(found.start, problem.X, b, found.mu_hat)
        state = Search(
            L=L, q=state.q + 1, b=b, probes=probes, log_base_cost=found.stop.log_base_cost
        )
        if problem.plan.config.progress:
            spent = 1 - b.sum() / problem.budget.sum()
            report_progress(jnp.where(unfinished(state), spent, 1), "search")
        return state

    return loops.while_loop(lambda s: unfinished(s) & (s.q < until), one_round, state)


def descend_cost(keys: Array, problem: Problem, probes: Probes, parts: Parts) -> Descent:
    """DescendCost(X, b): a sanitizing tuple. One key is for screening, and the rest for the steps."""
    # | (theta_1, nu_1, w_bar_1) = WarmStart(X, alpha)
    start = warm_start(problem.X, problem.budget, probes, problem.plan.neighbours(len(problem.X)))
    # The fast route takes the steps in a neighbourhood, and then tests their stop against all rows.
    steps = functools.partial(take_steps, keys[1:], parts)
    stop = screened(loops.key_at(keys, 0), problem, start, steps)
    # | order the rows by |P_V (x_i - nu_T)|, and let w_hat be the first half of w_bar_T
    w_hat = parts.remove_weight(stop.solution.weights, stop.solution.squares)
    # | mu_hat = nu_T
    mu_hat = weighted_mean(stop.neighbourhood.of(problem.X), w_hat)
    return Descent(mu_hat=mu_hat, w_hat=w_hat, start=start, stop=stop)


@record
class _Iterate:
    """The `solution` (theta, nu, w_bar, V) after `t` steps, and whether the loop is `going` on.

    `log_costs` is the history of theta, if one is kept.
    """

    solution: Solution
    log_costs: Array | None
    t: Array
    going: Array


def take_steps(keys: Array, parts: Parts, problem: Problem, probe: Array, weights: Array) -> Steps:
    """The loop of DescendCost, from a probe and a unit of weight near it. Each step has a key."""
    approx_cost = jax.jit(parts.cost)  # So that it is traced once, for its shapes and for the loop.
    # | theta_0 = infinity
    unsolved = loops.zeros_like_result(approx_cost, loops.key_at(keys, 0), problem, probe, probe[0])
    first = dataclasses.replace(
        unsolved, probe=probe, weights=weights, log_cost=unsolved.log_cost + jnp.inf
    )

    def step(last: _Iterate) -> _Iterate:
        # | V = the top l eigenspace of sum_i w_bar_i (x_i - nu) (x_i - nu)^T
        # | pick y_1, ..., y_p from {nu + P_V (x_i - nu)}
        # | (theta_j, w_bar_j) = ApproxCost(y_j) for all j, and nu = the y_j of least theta_j
        new = parts.choose_probe(loops.key_at(keys, last.t), problem, last.solution, approx_cost)
        # | while theta_t >= sigma^2 and theta_t <= 0.5 theta_(t-1)
        # Steps on a trace are so cheap that they go on below the base cost.
        above_base = ~base_case.is_reached(new, base_case.known(problem)) | new.whole
        gains = new.log_cost < last.solution.log_cost + problem.log_progress
        return _Iterate(
            solution=choose(gains, new, last.solution),
            log_costs=history.appended(last.log_costs, gains, new.log_cost),
            t=last.t + 1,
            going=above_base & gains,
        )

    none = history.blank(problem.plan.history, (problem.plan.most_costs, 1), probe.dtype)
    state = _Iterate(solution=first, log_costs=none, t=jnp.int32(0), going=jnp.array(True))
    end = loops.while_loop(lambda last: last.going & (last.t < len(keys)), step, state)
    return Steps(solution=end.solution, log_costs=end.log_costs)
