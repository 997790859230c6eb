"""The static sizes and working constants of one decoding, for either route."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jldme._config import Config
from jldme._rows._held import is_large, padded_size
from jldme._status import Status, first_failure
from jldme.linalg._kernel import Kernel, choose_kernel
from jldme.sdp._rough_saddle import ROUGH_TOL

# Rounding must not turn 2 / 0.1 into 21.
SLACK = 1 - 1e-6
# Rows that hold m units of budget get no probe of the warm start with probability exp(-8 m).
PROBES_PER_UNIT = 8
# The chance that any step of any round draws no probe from a given unit of budget.
_PROBE_FAILURE = 1e-3
# A trace's descent sees the rows of this many units about its start, and no fewer than the second.
_UNITS_IN_SIGHT, _FEWEST_IN_SIGHT = 3, 32
# A sample within both limits is searched so quickly that a smaller one is not worth compiling.
_FEW_ROWS, _FEW_VALUES = 512, 2**17


def units(alpha: float) -> int:
    """`ceil(2 / alpha)`: the total budget, the rank, and the longest refined list."""
    return math.ceil(2 / alpha * SLACK)


def rank_for(alpha: Array, dim: int) -> Array:
    """The rank of the cost, for an alpha that may be traced."""
    return jnp.minimum(jnp.ceil(2 / alpha * SLACK), dim).astype(jnp.int32)


def alpha_status(alpha: Array, plan: "Plan", too_few_rows: Array | bool = False) -> Array:
    """Whether a traced alpha is in range, and fits the plan."""
    return first_failure(
        (~((alpha > 0) & (alpha <= 1)), Status.BAD_ALPHA),
        (alpha < plan.floor * SLACK, Status.ALPHA_BELOW_FLOOR),
        (too_few_rows, Status.TOO_FEW_ROWS),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Route:
    """The choices in which the default route departs from the paper's.

    Attributes:
        progress: A descent goes on while each step cuts the cost to this part.
        rough: Whether rows may be sampled and spectra sketched without certificates.
        refines: Whether the cores become a short list of refined entries, or are listed as they are.
    """

    progress: float
    rough: bool
    refines: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program.

    Attributes:
        config: The user's settings.
        route: The choices that `config.route` names.
        units: `ceil(2 / alpha)` at the smallest alpha that may be passed.
        dim: The number of columns.
        floor: That alpha, if alpha is traced. Concrete alphas with equal `units` share a program.
    """

    config: Config
    route: Route
    units: int
    dim: int
    floor: float = 0.0

    @property
    def rounds(self) -> int:
        """Each round removes at least half a unit."""
        return 2 * self.units

    @property
    def capacity(self) -> int:
        return self.units if self.route.refines else self.rounds

    @property
    def rank(self) -> int:
        return min(self.units, self.dim)

    @property
    def pool(self) -> int:
        """How many rows the warm start draws, once for the whole search."""
        return PROBES_PER_UNIT * self.units

    @property
    def probes(self) -> int:
        """How many rows a step draws."""
        return self.units * math.ceil(math.log(self.rounds * self.steps / _PROBE_FAILURE))

    @property
    def steps(self) -> int:
        """After so many steps, a warm start's cost of `d sigma^2` is down to the paper's base case."""
        return 2 + math.ceil(math.log(self.dim) / -math.log(self.route.progress))

    @property
    def kernel(self) -> Kernel:
        return choose_kernel(self.dim, self.rank, self.config.dense_limit, rough=self.route.rough)

    @property
    def cost_is_trace(self) -> bool:
        """Whether the rank is known to be so near d that the trace is within the rough tolerance."""
        return self.route.rough and not self.floor and self.rank >= (1 - ROUGH_TOL) * self.dim

    def sample_size(self, n: int) -> int:
        """How many rows the search gets, padding included. It takes few values as n varies."""
        if not self.route.rough or self.config.sample_inliers is None:
            return padded_size(n, self.dim) if self.route.rough else n
        inliers = max(self.config.sample_inliers, self.dim // 3)
        size = max(inliers * self.units // 2, 4 * self.dim)
        while (
            (size + 1) // 2 >= n
            and (size > _FEW_ROWS or size * self.dim > _FEW_VALUES)
            and size > 1
        ):
            size = (size + 1) // 2
        return min(size, padded_size(n, self.dim)) if is_large(n, self.dim) else size

    def support(self, n: int) -> int:
        """How many of `n` rows stand in for one unit of weight: twice the inliers."""
        return min(n, max(4 * n // self.units, 64)) if self.route.rough else n

    def in_sight(self, n: int) -> int | None:
        """How many of `n` rows with an even budget a descent needs to see; `None` for all."""
        rows = max(_UNITS_IN_SIGHT * n // self.units, _FEWEST_IN_SIGHT)
        return min(rows, n) if self.cost_is_trace else None
