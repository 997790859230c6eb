"""The two routes, each as one record of choices."""

from jax import Array

from jldme._config import Config
from jldme.stages._plan import Plan, Route, units
from jldme.stages._search import _cost, _probes, _weight_removal

ROUTES = {
    "paper": Route(
        narrow=_cost.by_lambda_search,
        next_probe=_probes.by_solving,
        remove_weight=_weight_removal.nearer_half,
        progress=0.5,
        rough=False,
        refines=False,
    ),
    "fast": Route(
        narrow=_cost.by_rough_saddle,
        next_probe=_probes.by_trace,
        remove_weight=_weight_removal.nearer_half_and_its_like,
        # The trace only estimates the cost, so a smaller gain counts.
        progress=0.9,
        rough=True,
        refines=True,
    ),
}


def make_plan(config: Config, alpha: float | Array, floor: float, dim: int) -> Plan:
    floor_if_traced = 0.0 if isinstance(alpha, float) else floor
    return Plan(config, ROUTES[config.route], units(floor), dim, floor_if_traced)
