"""The static sizes and working constants of one decoding, for any route."""

import dataclasses
import math
from typing import Any

from jax import Array

from jldme._alpha import units
from jldme._config import PARTS, Config
from jldme.linalg._kernel import Kernel, Purpose, choose_kernel
from jldme.sdp._cost_rules import ROUGH_TOL

# Rows that hold m units of budget get no probe of the warm start with probability exp(-8 m).
PROBES_PER_UNIT = 8
# A descent goes on while each step cuts the cost to this part. On the fast route a smaller gain will
# do, which costs more steps and only makes a stop say more.
_PROGRESS, _FAST_PROGRESS = 0.5, 0.9
# The chance that any step of any round draws no probe from a given unit of budget.
_PROBE_FAILURE = 1e-3
# A trace's descent sees the rows of this many units about its start, and no fewer than the second.
_UNITS_IN_SIGHT, _FEWEST_IN_SIGHT = 3, 32
# A search with so many units goes over its rows about as often as the pass does.
_USUAL_UNITS = 20


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program.

    Attributes:
        config: The user's settings.
        units: `ceil(2 / alpha)` at the smallest alpha that may be passed.
        dim: The number of columns.
        floor: That alpha, if alpha is traced. Concrete alphas with equal `units` share a program.
        even: Whether every budget is 0 or at least `2 / (alpha n)`.
        projected: Whether the rows are coordinates of sparse ones.
    """

    config: Config
    units: int
    dim: int
    floor: float = 0.0
    even: bool = True
    projected: bool = False

    @property
    def fast(self) -> bool:
        return self.config.route == "fast"

    @property
    def own_parts(self) -> dict[str, Any]:
        """The rules that the user has set, by name."""
        rules = {name: getattr(self.config, name) for name in PARTS}
        return {name: rule for name, rule in rules.items() if rule is not None}

    @property
    def lockstep(self) -> bool | None:
        """`config.vectorize`. A part may close over mapped values, which only lockstep can follow."""
        return True if self.own_parts and self.config.vectorize is None else self.config.vectorize

    @property
    def progress(self) -> float:
        return _FAST_PROGRESS if self.fast else _PROGRESS

    @property
    def rounds(self) -> int:
        """Each round removes at least half a unit."""
        return 2 * self.units

    @property
    def capacity(self) -> int:
        return self.units if self.fast else self.rounds

    @property
    def rank(self) -> int:
        return min(self.units, self.dim)

    @property
    def first_probes(self) -> int:
        """How many rows the warm start draws, once for the whole search."""
        return PROBES_PER_UNIT * self.units

    @property
    def probes(self) -> int:
        """How many rows a step draws."""
        return self.units * math.ceil(math.log(self.rounds * self.steps / _PROBE_FAILURE))

    @property
    def steps(self) -> int:
        """After so many steps, a warm start's cost of `d sigma^2` is down to the paper's base case."""
        return 2 + math.ceil(math.log(self.dim) / -math.log(self.progress))

    def kernel(self, purpose: Purpose) -> Kernel:
        return choose_kernel(self.dim, self.rank, self.config.dense_limit, purpose)

    @property
    def cost_is_trace(self) -> bool:
        """Whether the rank is known to be so near d that the trace is within the rough tolerance."""
        usual = self.fast and self.config.cost is None
        return usual and not self.floor and self.rank >= (1 - ROUGH_TOL) * self.dim

    @property
    def sample_size(self) -> int | None:
        """How many rows the search wants; `None` for all. See `Config.sample_inliers`."""
        if not self.fast or self.config.sample_inliers is None:
            return None
        inliers = max(self.config.sample_inliers, self.dim // 3)
        return max(inliers * self.units // 2, 4 * self.dim)

    @property
    def row_work(self) -> int:
        """The values of work that one row of the sample stands for. Every round goes over it."""
        return self.dim * max(self.units // _USUAL_UNITS, 1)

    def round_work(self, n: int) -> float:
        """The values that a round on `n` rows goes over a few times. Infinite if it may be far more."""
        if not self.fast or self.own_parts:
            return math.inf
        return n * self.dim * (1 if self.cost_is_trace else self.rank)

    def support(self, n: int) -> int:
        """How many of `n` rows stand in for one unit of weight: twice the inliers."""
        return min(n, max(4 * n // self.units, 64)) if self.fast else n

    def in_sight(self, n: int) -> int | None:
        """How many of `n` rows a descent needs to see; `None` for all."""
        rows = max(_UNITS_IN_SIGHT * n // self.units, _FEWEST_IN_SIGHT)
        return min(rows, n) if self.even and self.cost_is_trace and not self.own_parts else None


def make_plan(config: Config, alpha: float | Array, floor: float, dim: int) -> Plan:
    return Plan(config, units(floor), dim, 0.0 if isinstance(alpha, float) else floor)
