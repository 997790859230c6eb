"""The parts that each route gives to the paper's loops, and how a search is set up."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme._alpha import rank_for
from jldme._internal.records import record
from jldme._random import quick_gaussian, quick_split, quick_uniform
from jldme._search.costs import certified_cost, printed_cost, rough_cost, trace_cost
from jldme._search.parts import Parts, Problem, Solution
from jldme._search.plan import Plan
from jldme._search.probes import cheapest_probe, probe_at_mean, probe_by_bounds
from jldme._search.removal import nearer_half, within_twice_the_median
from jldme._search.warm_start import Probes, draw_probes
from jldme._weights import thinned

ROUTES = {
    "printed": Parts(printed_cost, cheapest_probe, nearer_half),
    "certified": Parts(certified_cost, probe_by_bounds, nearer_half),
    "fast": Parts(rough_cost, probe_at_mean, within_twice_the_median),
}
ROUTES["paper"] = ROUTES["certified"]
# The fast route, where the rank is so near d that no solver is needed.
BY_TRACE = Parts(trace_cost, probe_at_mean, within_twice_the_median)


def _checked(name: str, rule: Callable[..., Any]) -> Callable[..., Any]:
    """A user's rule, refused if its result has the wrong form."""

    def call(*arguments: Any) -> Any:
        result = rule(*arguments)
        if name != "remove_weight":
            if not isinstance(result, Solution):
                raise TypeError(
                    f"Config.{name} must return a Solution. Make one by stages.evaluate."
                )
            return result
        weights = arguments[0]
        if getattr(result, "shape", None) != weights.shape:
            raise TypeError(
                f"Config.{name} must return an array of the weights' shape {weights.shape}."
            )
        return result.astype(weights.dtype)

    return call


def parts_for(plan: Plan) -> Parts:
    """The route's parts, with the user's in their place."""
    usual = BY_TRACE if plan.cost_is_trace else ROUTES[plan.config.route]
    own = {name: _checked(name, rule) for name, rule in plan.own_parts.items()}
    return dataclasses.replace(usual, **own)


@record
class Setup:
    """What a search starts from, beside the rows.

    Attributes:
        budget: Each row's, after any thinning.
        honest_rows: An upper bound on the number of honest rows that have one.
        rank: That of the cost.
        guess: The block that rough searches for eigenvectors start from.
        probes: The warm start's.
        keys: A row of them for each round.
        gaussian: `(d,)`, from which the cores' spreads are found.
    """

    budget: Array
    honest_rows: Array
    rank: Array
    guess: Array
    probes: Probes
    keys: Array
    gaussian: Array

    def problem(self, X: Array, plan: Plan) -> Problem:
        fields: dict[str, Any] = {
            "budget": self.budget,
            "honest_rows": self.honest_rows,
            "rank": self.rank,
        }
        return Problem(X=X, guess=self.guess, plan=plan, **fields)


def _honest_rows(budget: Array, plan: Plan) -> Array:
    """They hold two units. But of a weighted row any part may be honest, so then all rows count."""
    if plan.weighted:
        return (budget > 0).sum(dtype=jnp.int32).astype(budget.dtype)
    return 2 / jnp.where(budget > 0, budget, jnp.inf).min()


def set_up(
    key: Array, X: Array, budget: Array, alpha: Array, plan: Plan, *, bounded: int | None = None
) -> Setup:
    """`bounded` is as for `draw_probes`."""
    guess_key, spread_key, thinning_key, probe_key, round_key = quick_split(key, 5)
    if plan.least_budget is not None:
        offsets = quick_uniform(thinning_key, budget.shape, budget.dtype)
        budget = thinned(offsets, budget, plan.least_budget)
    return Setup(
        budget=budget,
        honest_rows=_honest_rows(budget, plan),
        rank=rank_for(alpha, plan.dim, plan.config.rank_factor),
        guess=plan.kernel("rough").first_guess(guess_key, X.dtype),
        probes=draw_probes(quick_split(probe_key, plan.first_probes), X, budget, bounded),
        keys=quick_split(round_key, plan.rounds * (plan.steps + 1)).reshape(plan.rounds, -1),
        gaussian=quick_gaussian(spread_key, X.shape[1:], X.dtype),
    )
