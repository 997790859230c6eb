"""ApproxCost as in the paper: a binary search over lambda on the packing solver."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import history, loops
from jldme._internal.records import choose, record
from jldme._numerics import as_scale
from jldme.sdp._centred import Bracket, CostProblem
from jldme.sdp._constraint import DiagonalConstraint, Goal
from jldme.sdp._multiplicative_weights import multiplicative_weights
from jldme.sdp._packing_rule import capped_packing

# The first bracket is within a factor of d, so far fewer halvings reach any tolerance that floats allow.
_MOST_HALVINGS = 32


@record
class _State:
    """The bracket, the `halvings` so far, and whether the last solve was `stuck` undecided."""

    bracket: Bracket
    halvings: Array
    stuck: Array


def lambda_search(
    key: Array,
    problem: CostProblem,
    start: Bracket,
    *,
    tol: float | Array,
    max_iterations: int,
    ceiling: float | Array = jnp.inf,
    printed: bool = False,
) -> Bracket:
    """Find the least lambda at which nearly unit weight fits in the budget at a cost of lambda.

    Half of `tol` goes to the weight that may be missing, and half to the width of the bracket.
    The search stops once the cost cannot be below `ceiling`, or its solves have used `max_iterations`.
    The `printed` solver gives the budget a player, where the other clips the weights to it.
    """
    centred, k, rows = problem.centred, problem.k, problem.rows
    # Dividing the rows by the root of lambda / k is the same as multiplying the budget by it.
    budget = jnp.maximum(centred.budget, 1e-12)

    def decided(value: Array, upper: Array) -> Array:
        return (value >= 1 - tol / 2) | (upper < 1)

    def unfinished(state: _State) -> Array:
        wide = state.bracket.lower < (1 - tol / 2) * jnp.minimum(state.bracket.upper, ceiling)
        return wide & (state.halvings < _MOST_HALVINGS) & ~state.stuck

    def halve(state: _State) -> _State:
        known, halvings = state.bracket, state.halvings
        # Most probes stay above the ceiling, and then one solve there is all that they need.
        middle = jnp.sqrt(known.lower) * jnp.sqrt(known.upper)
        level = jnp.where(ceiling < known.upper, (1 - tol / 2) * ceiling, middle)
        scale = as_scale(level / jnp.asarray(k, level.dtype))
        own, caps = jax.random.fold_in(key, halvings), DiagonalConstraint(scale / budget)
        goal = Goal(
            lambda value, upper: decided(value * scale, upper * scale),
            max_iterations - known.iterations,
        )
        found = (
            multiplicative_weights(own, caps, rows, goal)
            if printed
            else capped_packing(own, caps, rows, goal, known.weights / scale)
        )
        weights, upper = jnp.minimum(found.weights * scale, centred.budget), found.upper * scale
        packed = found.weights.sum() * scale >= 1 - tol / 2
        excess = jnp.maximum(weights.sum(), 1)
        weights, level_reached = choose(
            packed, (weights / excess, level / excess), (known.weights, known.upper)
        )
        lower = jnp.where(upper < 1, level / upper, known.lower)
        iterations = known.iterations + found.iterations
        # The bracket moves only in the last iteration of a solve.
        bounds = history.extended(known.history, iterations - 1, known.lower, known.upper)
        narrower = Bracket(
            weights=weights,
            upper=level_reached,
            lower=lower,
            iterations=iterations,
            history=history.extended(bounds, iterations, lower, level_reached),
        )
        return _State(bracket=narrower, halvings=halvings + 1, stuck=~packed & (upper >= 1))

    state = _State(bracket=start, halvings=jnp.int32(0), stuck=jnp.array(False))
    return loops.while_loop(unfinished, halve, state).bracket
