"""A rough forecast of the time that the routes for study take, so that a long call can warn at once."""

from typing import Any

from jldme._internal.messages import warn
from jldme._search.plan import Plan

# A call that is expected to take more seconds than this earns a warning.
_PATIENCE = 180
# On two CPU cores at a tolerance of 0.1: the seconds for each value of X, each unit of budget, and each
# column that an iteration multiplies X by. They are fitted to `benchmarks/solvers.py routes`.
_CERTIFIED, _PRINTED, _USUAL_TOL = 5e-9, 1.5e-7, 0.1


def warn_if_slow(plan: Plan, X: Any, units: int | None = None) -> None:
    """For a search that removes so many `units` of budget, or all."""
    if plan.fast:
        return
    printed = plan.config.route == "printed"
    kernel = plan.kernel("printed" if printed else "certified")
    columns = 2 * (kernel.block + kernel.sketch * kernel.steps) if kernel.steps else kernel.dim
    # Sparse rows are searched in subspaces of a few times `2 / alpha` dimensions.
    width = min(plan.dim, 4 * plan.units) if getattr(X, "matrix_free", False) else plan.dim
    work = len(X) * width * (units or plan.units) * columns * _USUAL_TOL / plan.config.tol
    seconds = work * (_PRINTED if printed else _CERTIFIED)
    if seconds > _PATIENCE:
        warn(
            f"On {len(X):,} x {plan.dim:,} rows, route={plan.config.route!r} may take about"
            f" {seconds / 60:,.0f} minutes on two CPU cores. It is meant for study: pass fewer rows, or"
            " use the default route. Config(progress=True) shows how far it is."
        )
