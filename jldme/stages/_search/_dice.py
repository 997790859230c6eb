"""The random numbers of a descent, drawn at once: each call of the generator is costly to compile."""

from typing import Any

import jax
from jax import Array

from jldme._record import record
from jldme.stages._plan import DRAWS_PER_UNIT, Plan


@record
class Dice:
    """Uniform numbers in [0, 1), with the steps on the leading axis.

    Attributes:
        witnesses: They place the rows that stand in for the budget.
        probes: They pick the probes among those.
        row: It picks the row that a descent starts from.
        support: It places the rows that stand in for the solver's weights.
        core: The same for the weights that are removed.
        key: For a solver or a ranking that draws more.
    """

    witnesses: Array
    probes: Array
    row: Array
    support: Array
    core: Array
    key: Array

    def at(self, step: Array | int) -> "Dice":
        """Those of one step."""
        numbers = {name: field[step] for name, field in vars(self).items() if name != "key"}
        return Dice(**numbers, key=jax.random.fold_in(self.key, step))


def roll(keys: Array, steps: int, plan: Plan, dtype: Any) -> Dice:
    """From two keys. The default route leaves the second unused."""
    count = DRAWS_PER_UNIT * plan.units
    table = jax.random.uniform(keys[0], (steps, count + plan.probes + 3), dtype)
    return Dice(
        witnesses=table[:, :count],
        probes=table[:, count:-3],
        row=table[:, -3],
        support=table[:, -2],
        core=table[:, -1],
        key=keys[1],
    )
