"""Static settings."""

import dataclasses
import numbers
from typing import Literal

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Settings that shape the compiled program. A new value compiles again.

    Attributes:
        route: `"fast"` solves each cost as a saddle point, on a sample, and refines
            the list. `"paper"` runs the paper's chain on all rows, with up to 4/alpha entries.
            It is far slower, and meant for study.
        dense_limit: Largest dimension that is handled with exact eigendecompositions. `None` is
            48 inside a descent, where a few rough iterations do, and 512 for the solvers on their
            own. A dimension up to about twice the rank is dense whatever the limit.
        sample_inliers: The search runs on a uniform sample that is expected to hold this many
            inliers, or d/3 if that is more, in at least 4d rows. `None` searches all rows.
        max_iterations: Iteration limit of `approx_cost` and the packing solvers.
        progress: Draw progress bars on standard error, through a host callback.
        vectorize: Under `vmap`, whether to decode the members in lockstep, which needs scratch
            memory for each. `None` does so on accelerators, and goes one by one on a CPU.
    """

    route: Literal["fast", "paper"] = "fast"
    dense_limit: int | None = None
    sample_inliers: int | None = 200
    max_iterations: int = 3000
    progress: bool = False
    vectorize: bool | None = None

    def __post_init__(self) -> None:
        if self.route not in ("fast", "paper"):
            raise ValueError(f"route must be 'fast' or 'paper', not {self.route!r}.")
        for name, least in (("dense_limit", 0), ("sample_inliers", 32), ("max_iterations", 1)):
            value = getattr(self, name)
            if value is None and name != "max_iterations":
                continue
            if not isinstance(value, numbers.Integral) or int(value) < least:
                raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


DEFAULT = Config()
