"""The two routes: the rules that each gives the paper's loops, and how a search is set up."""

import jax
from jax import Array

from jldme._config import Config
from jldme._record import record
from jldme.stages import _costs, _probes, _removal
from jldme.stages._cores import Cores
from jldme.stages._paper import output_list
from jldme.stages._parts import Parts, Problem
from jldme.stages._plan import Plan, Route, rank_for, units
from jldme.stages._warm_start import Pool, draw_pool

ROUTES = {
    "paper": Route(progress=0.5, rough=False, refines=False),
    # A smaller gain costs more steps, and only makes a stop say more.
    "fast": Route(progress=0.9, rough=True, refines=True),
}


def parts_for(plan: Plan) -> Parts:
    if not plan.route.rough:
        return Parts(
            cost=_costs.certified_cost,
            choose_probe=_probes.probe_by_bounds,
            remove_weight=_removal.nearer_half,
        )
    trace = plan.cost_is_trace
    return Parts(
        cost=_costs.trace_cost if trace else _costs.rough_cost,
        choose_probe=_probes.probe_at_mean if trace else _probes.probe_by_bounds,
        remove_weight=_removal.nearer_half_and_its_like,
    )


def make_plan(config: Config, alpha: float | Array, floor: float, dim: int) -> Plan:
    floor_if_traced = 0.0 if isinstance(alpha, float) else floor
    return Plan(config, ROUTES[config.route], units(floor), dim, floor_if_traced)


@record
class Outset:
    """What a search starts from.

    Attributes:
        budget: Each row's.
        guess: The block that eigenvector searches start from.
        pool: The warm start's probes.
        keys: A row of them for each round.
        gaussian: `(d,)`, from which the cores' spreads are found.
    """

    budget: Array
    guess: Array
    pool: Pool
    keys: Array
    gaussian: Array


def prepare(key: Array, X: Array, budget: Array, plan: Plan) -> Outset:
    # Every call of the generator is costly to compile, so all keys come from one.
    keys = jax.random.split(key, 2 + plan.pool + plan.rounds * (plan.steps + 1))
    return Outset(
        budget=budget,
        guess=plan.kernel.first_guess(keys[0], X.dtype),
        pool=draw_pool(keys[2 : 2 + plan.pool], X, budget),
        keys=keys[2 + plan.pool :].reshape(plan.rounds, -1),
        gaussian=jax.random.normal(keys[1], X.shape[1:], X.dtype),
    )


def pose(outset: Outset, X: Array, alpha: Array, plan: Plan) -> Problem:
    rank = rank_for(alpha, plan.dim)
    return Problem(X=X, budget=outset.budget, rank=rank, guess=outset.guess, plan=plan)


def search(outset: Outset, X: Array, alpha: Array, plan: Plan, even: bool) -> Cores:
    """What each round removes. An `even` budget is 0 or at least `2 / (alpha n)`."""
    problem, in_sight = pose(outset, X, alpha, plan), plan.in_sight(len(X)) if even else None
    return output_list(outset.keys, problem, outset.pool, parts_for(plan), in_sight)
