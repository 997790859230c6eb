"""The static sizes and working constants of one decoding, for any route."""

import dataclasses
import math
from typing import Any

from jax import Array

from jldme._alpha import units
from jldme._config import PARTS, Config
from jldme.linalg._kernel import Kernel, Purpose, choose_kernel
from jldme.sdp._cost_rules import ROUGH_TOL

# The warm start draws so many probes for each unit of budget. A set of rows that holds m units then
# gets no probe with probability exp(-8 m).
PROBES_PER_UNIT = 8
# The paper's descent goes on while `theta_t <= 0.5 theta_(t-1)`. The fast route asks only for 0.9. That
# allows more steps, and makes a stop say more.
_PAPERS_GAIN, _FAST_GAIN = 0.5, 0.9
# The chance that any step of any round draws no probe from a given unit of budget.
_PROBE_FAILURE = 1e-3
# A neighbourhood has as many rows as hold this many units of budget, and no fewer than the second
# number.
_UNITS_OF_NEIGHBOURS, _FEWEST_NEIGHBOURS = 3, 32
# A search with so many units reads its rows about as often as the pass does.
_USUAL_UNITS = 20
# Few rounds multiply all rows by V, so on average this many of its columns cost a pass over them.
_COLUMNS_IN_A_PASS = 32
# In a product of two large matrices, so many terms cost what one value does in a round.
_TERMS_IN_A_VALUE = 128


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that shapes the compiled program.

    Attributes:
        config: The user's settings.
        units: `ceil(2 / alpha)` at the smallest alpha that may be passed.
        dim: The number of columns.
        floor: That alpha, if alpha is traced.
        even: Whether the budgets are the paper's `2 / (alpha n)` times the weights, or more, or 0.
        projected: Whether the rows are coordinates of sparse ones.
        fewest_units: `ceil(2 / alpha)` at the largest alpha, if the plan serves several concrete ones.
        weighted: Whether the rows have weights.
        history: Whether every round keeps its costs and the weight that it removed.
    """

    config: Config
    units: int
    dim: int
    floor: float = 0.0
    even: bool = True
    projected: bool = False
    fewest_units: int | None = None
    weighted: bool = False
    history: bool = False

    @property
    def fewest(self) -> int:
        """`ceil(2 / alpha)` at the largest alpha that may be passed."""
        return units(1.0) if self.floor else self.fewest_units or self.units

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
    def required_gain(self) -> float:
        """A step of a descent counts if it cuts the cost to this part."""
        return _FAST_GAIN if self.fast else _PAPERS_GAIN

    @property
    def rounds(self) -> int:
        """The most rounds of OutputList, `4 / alpha`. Each removes at least half a unit."""
        return 2 * self.units

    @property
    def capacity(self) -> int:
        """The number of slots in the list."""
        return self.units if self.fast else self.rounds

    @property
    def rank(self) -> int:
        """A bound on the paper's l, at the smallest alpha."""
        return math.ceil(min(self.config.rank_factor * self.units / 2, self.dim))

    @property
    def first_probes(self) -> int:
        """How many rows the warm start draws, once for the whole search."""
        return PROBES_PER_UNIT * self.units

    @property
    def probes(self) -> int:
        """How many rows a step draws; the paper's p."""
        return self.units * math.ceil(math.log(self.rounds * self.steps / _PROBE_FAILURE))

    @property
    def steps(self) -> int:
        """So many steps take a cost of `d sigma^2` down to the lemma "Termination Base Case"."""
        return 2 + math.ceil(math.log(self.dim) / -math.log(self.required_gain))

    @property
    def most_costs(self) -> int:
        """How many costs a descent can pass through: one for each step, and each restart that gains."""
        return 2 * self.steps if self.screens else self.steps

    def kernel(self, purpose: Purpose) -> Kernel:
        return choose_kernel(self.dim, self.rank, self.config.dense_limit, purpose)

    @property
    def trace_units(self) -> int:
        """From so many units on the rank is at least `0.75 d`, and the cost is taken to be a trace.

        The Ky Fan norm is at least `rank / d` of the trace. So the trace is then within the fast route's
        tolerance, and the warm start alone proves the dichotomy.
        """
        rank = math.ceil((1 - ROUGH_TOL) * self.dim)
        return math.ceil(2 * (rank - 1) / self.config.rank_factor) + 1

    @property
    def cost_is_trace(self) -> bool:
        """Whether that is so for every alpha that may be passed."""
        return self.fast and self.fewest >= self.trace_units

    @property
    def screens(self) -> bool:
        """Whether a descent's stop is tested against all rows. On other routes every step does that."""
        return self.fast and not self.cost_is_trace

    @property
    def local(self) -> bool:
        """Whether a descent takes its steps in a neighbourhood. That needs a unit of known length."""
        known = not (self.floor or self.weighted) or self.least_budget is not None
        return self.even and self.fast and known

    @property
    def inliers(self) -> int | None:
        """How many honest rows the search wants; `None` for all. See `Config.sample_inliers`."""
        if not self.fast or self.config.sample_inliers is None:
            return None
        return max(self.config.sample_inliers, self.dim // 3)

    @property
    def sample_size(self) -> int | None:
        """How many rows are drawn for that; `None` for all."""
        return None if self.inliers is None else max(self.inliers * self.units // 2, 4 * self.dim)

    @property
    def least_budget(self) -> float | None:
        """The budget of a row in a full sample, at the smallest alpha; `None` if no row can have less.

        At a larger alpha, or among light rows, a unit would be more rows than a neighbourhood holds. So
        the search *thins* its sample, until every row has at least this budget or none.
        """
        varies = self.weighted or self.fewest < self.units
        if self.sample_size is None or not (self.even and varies):
            return None
        return self.units / self.sample_size

    @property
    def row_work(self) -> int:
        """The values of work that one row of the sample stands for. Every round goes over it."""
        return self.dim * max(self.units // _USUAL_UNITS, 1)

    def probe_work(self, n: int) -> float:
        """The values of work that the first bound of one probe takes, on `n` rows."""
        return n * max(self.dim / _TERMS_IN_A_VALUE, 1)

    def round_work(self, n: int) -> float:
        """The values that a round on `n` rows goes over a few times. Infinite if it may be far more."""
        if not self.fast or self.own_parts:
            return math.inf
        return n * self.dim * (1 if self.cost_is_trace else max(self.rank // _COLUMNS_IN_A_PASS, 1))

    def support(self, n: int) -> int:
        """How many of n rows are drawn to stand in for a unit of weight: `2 alpha n`, or 64."""
        return min(n, max(4 * n // self.units, 64)) if self.fast else n

    def neighbours(self, n: int) -> int | None:
        """How many of n rows are in a neighbourhood; `None` if a descent uses all rows."""
        if not self.local:
            return None
        unit = 1 / max(0 if self.weighted else self.fewest / n, self.least_budget or 0)
        return min(max(round(_UNITS_OF_NEIGHBOURS * unit), _FEWEST_NEIGHBOURS), n)


def make_plan(
    config: Config, alpha: float | Array, floor: float, dim: int, weighted: bool = False
) -> Plan:
    traced = not isinstance(alpha, float)
    return Plan(config, units(floor), dim, floor if traced else 0.0, weighted=weighted)
