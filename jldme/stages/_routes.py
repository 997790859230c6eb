"""The two routes, each as one record of choices."""

import jax
from jax import Array

from jldme._config import Config
from jldme.stages import _costs, _probes, _removal
from jldme.stages._cores import summarise
from jldme.stages._entries import Entries
from jldme.stages._paper import output_list
from jldme.stages._parts import Parts, pose
from jldme.stages._plan import Plan, Route, units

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


def search(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan, even: bool) -> Entries:
    """The cores that the plan's route finds. An `even` budget is at least `2 / (alpha n)` or 0."""
    guess_key, loop_key, spread_key = jax.random.split(key, 3)
    problem, in_sight = (
        pose(guess_key, X, budget, alpha, plan),
        plan.in_sight(len(X)) if even else None,
    )
    return summarise(
        spread_key, X, output_list(loop_key, problem, parts_for(plan), in_sight), alpha
    )
