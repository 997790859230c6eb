"""ApproxCost by the paper's route: a binary search over lambda on the packing solver."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._numerics import as_unit
from jldme._record import choose, record
from jldme._rows._frame import Frame
from jldme.linalg._kernel import Kernel
from jldme.sdp._bracket import Bracket
from jldme.sdp._capped import capped_packing
from jldme.sdp._constraint import FactoredConstraint

_MOST_HALVINGS = 32


@record
class _State:
    """The bracket, the `halvings` so far, and whether the last solve was `stuck` undecided."""

    bracket: Bracket
    halvings: Array
    stuck: Array


def lambda_search(
    key: Array,
    frame: Frame,
    start: Bracket,
    k: int | Array,
    tol: float | Array,
    kernel: Kernel,
    max_iterations: int,
    ceiling: float | Array = jnp.inf,
) -> Bracket:
    """Find the least lambda at which nearly unit weight fits in the budget at a cost of lambda.

    Half of `tol` goes to the weight that may be missing, and half to the width of the bracket.
    The search stops once the cost cannot be below `ceiling`, or its solves have used `max_iterations`.
    """
    # Dividing the rows by the root of lambda / k is the same as multiplying the budget by it.
    budget = jnp.maximum(frame.budget, 1e-12)
    rows = FactoredConstraint(frame.rows[:, None], frame.squares[:, None], k, kernel)

    def decided(value: Array, upper: Array) -> Array:
        return (value >= 1 - tol / 2) | (upper < 1)

    def unfinished(state: _State) -> Array:
        wide = state.bracket.lower < (1 - tol / 2) * jnp.minimum(state.bracket.upper, ceiling)
        return wide & (state.halvings < _MOST_HALVINGS) & ~state.stuck

    def halve(state: _State) -> _State:
        known, halvings = state.bracket, state.halvings
        level = jnp.sqrt(known.lower) * jnp.sqrt(jnp.minimum(known.upper, ceiling))
        unit = as_unit(level / jnp.asarray(k, level.dtype))
        found = capped_packing(
            jax.random.fold_in(key, halvings),
            unit / budget,
            rows,
            known.weights / unit,
            lambda value, upper: decided(value * unit, upper * unit),
            max_iterations - known.iterations,
        )
        weights, upper = jnp.minimum(found.weights * unit, frame.budget), found.upper * unit
        packed = found.weights.sum() * unit >= 1 - tol / 2
        excess = jnp.maximum(weights.sum(), 1)
        weights, level_reached = choose(
            packed, (weights / excess, level / excess), (known.weights, known.upper)
        )
        narrower = Bracket(
            weights=weights,
            upper=level_reached,
            lower=jnp.where(upper < 1, level / upper, known.lower),
            basis=known.basis,
            iterations=known.iterations + found.iterations,
        )
        return _State(bracket=narrower, halvings=halvings + 1, stuck=~packed & (upper >= 1))

    state = _State(bracket=start, halvings=jnp.int32(0), stuck=jnp.array(False))
    return _loops.while_loop(unfinished, halve, state).bracket
