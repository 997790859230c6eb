"""The two routes, each as one record of choices."""

from jax import Array

from jldme._config import Config
from jldme.stages import _costs, _probes, _removal
from jldme.stages._parts import Parts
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
