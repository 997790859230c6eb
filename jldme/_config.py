"""Static settings."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any, Literal

import jax

PARTS = "cost", "choose_probe", "remove_weight"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Settings that shape the compiled program. A new value compiles again.

    Attributes:
        route: `"fast"` solves each cost roughly, on a sample, and refines the list. `"certified"`
            brackets each cost to within `tol`, on all rows, and lists up to 4/alpha cores as they are.
            `"printed"` is the paper's algorithm: it also solves every probe, by matrix-free
            multiplicative weights. The last two are far slower, and meant for study. `"paper"` is
            another name for `"certified"`.
        rank_factor: The rank of the cost is `min(d, ceil(rank_factor / alpha))`. The paper takes 100.
        tol: The relative tolerance of each cost on the certified and the printed route. The paper takes
            0.01. The solvers on their own have an argument for theirs.
        dense_limit: Largest dimension that is handled with exact eigendecompositions. `None` is
            48 inside a descent, where a few rough iterations do, and 512 for the solvers on their
            own; on the printed route it is 0. A dimension up to about twice the rank is dense
            whatever the limit.
        sample_inliers: The search runs on a uniform sample that is expected to hold this many
            inliers, or d/3 if that is more, in at least 4d rows. `None` searches all rows.
        max_iterations: Iteration limit of `approx_cost` and the packing solvers.
        progress: Draw progress bars on standard error, through a host callback. A program
            with them cannot be exported.
        vectorize: Under `vmap`, whether to decode the members in lockstep, which needs scratch
            memory for each. `None` does so on accelerators, and goes one by one on a CPU
            unless you set a part.
        cost: A `stages.CostRule` in place of the route's own. Like the next two it must be a pure
            JAX function, and is told from others by its hash, so define it once.
        choose_probe: A `stages.ProbeRule` likewise.
        remove_weight: A `stages.RemovalRule` likewise.
    """

    route: Literal["fast", "certified", "printed", "paper"] = "fast"
    dense_limit: int | None = None
    sample_inliers: int | None = 200
    max_iterations: int = 3000
    progress: bool = False
    vectorize: bool | None = None
    # Pickles that lack these fields find the defaults on the class.
    cost: Callable[..., Any] | None = None
    choose_probe: Callable[..., Any] | None = None
    remove_weight: Callable[..., Any] | None = None
    rank_factor: float = 2.0
    tol: float = 0.1

    def __post_init__(self) -> None:
        if self.route not in ("fast", "certified", "printed", "paper"):
            raise ValueError(f"route must be 'fast', 'certified' or 'printed', not {self.route!r}.")
        for name, limit in (("rank_factor", math.inf), ("tol", 1)):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not 0 < float(value) < limit:
                raise ValueError(f"{name} must be a Python number in (0, {limit}), not {value!r}.")
            # A NumPy scalar would bring its own type into the programs.
            object.__setattr__(self, name, float(value))
        for name in PARTS:
            rule = getattr(self, name)
            if rule is not None and not (callable(rule) and isinstance(rule, Hashable)):
                raise TypeError(f"{name} must be a hashable function or None, not {rule!r}.")
        for name, least in (("dense_limit", 0), ("sample_inliers", 32), ("max_iterations", 1)):
            value = getattr(self, name)
            if value is None and name != "max_iterations":
                continue
            if not isinstance(value, numbers.Integral) or int(value) < least:
                raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


DEFAULT = Config()
