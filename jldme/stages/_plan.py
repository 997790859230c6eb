"""The static sizes and working constants of one decoding, for either route."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jldme._config import Config
from jldme._status import Status, first_failure
from jldme.linalg._kernel import Kernel, choose_kernel

# Rounding must not turn 2 / 0.1 into 21.
_SLACK = 1 - 1e-6
# Probes for each 1 / alpha: all miss a group of alpha n rows with probability exp(-3).
_PROBES = 3
# Rows drawn for each unit of budget, to estimate a probe's trace cost.
DRAWS_PER_UNIT = 8


def units(alpha: float) -> int:
    """`ceil(2 / alpha)`: the total budget, the rank, and the longest refined list."""
    return math.ceil(2 / alpha * _SLACK)


def rank_for(alpha: Array, dim: int) -> Array:
    """The rank of the cost, for an alpha that may be traced."""
    return jnp.minimum(jnp.ceil(2 / alpha * _SLACK), dim).astype(jnp.int32)


def alpha_status(alpha: Array, plan: "Plan", too_few_rows: Array | bool = False) -> Array:
    """Whether a traced alpha is in range, and fits the plan."""
    return first_failure(
        (~((alpha > 0) & (alpha <= 1)), Status.BAD_ALPHA),
        (alpha < plan.floor * _SLACK, Status.ALPHA_BELOW_FLOOR),
        (too_few_rows, Status.TOO_FEW_ROWS),
    )


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program.

    Attributes:
        config: The user's settings.
        units: `ceil(2 / alpha)` at the smallest alpha that may be passed.
        dim: The number of columns.
        floor: That alpha, if alpha is traced. Concrete alphas with equal `units` share a program.
    """

    config: Config
    units: int
    dim: int
    floor: float = 0.0

    @property
    def paper(self) -> bool:
        return self.config.route == "paper"

    @property
    def rounds(self) -> int:
        """Each round removes at least half a unit."""
        return 2 * self.units

    @property
    def capacity(self) -> int:
        return self.rounds if self.paper else self.units

    @property
    def rank(self) -> int:
        return min(self.units, self.dim)

    @property
    def probes(self) -> int:
        return math.ceil(_PROBES * self.units / 2)

    @property
    def kernel(self) -> Kernel:
        return choose_kernel(self.dim, self.rank, self.config.dense_limit, rough=not self.paper)

    def stride(self, n: int) -> int:
        """The search sees one row in this many."""
        if self.paper or self.config.sample_inliers is None:
            return 1
        inliers = max(self.config.sample_inliers, self.dim // 3)
        return max(n // max(inliers * self.units // 2, 4 * self.dim), 1)

    def support(self, n: int) -> int:
        """How many of `n` rows stand in for one unit of weight: twice the inliers."""
        return n if self.paper else min(n, max(4 * n // self.units, 64))


def make_plan(config: Config, alpha: float | Array, floor: float, dim: int) -> Plan:
    return Plan(config, units(floor), dim, 0.0 if isinstance(alpha, float) else floor)
