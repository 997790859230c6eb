"""ApproxCost by the paper's route: a binary search over lambda on the packing solver."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit
from jldme._record import choose
from jldme._rows._frame import Frame
from jldme.linalg._kernel import Kernel
from jldme.sdp._constraint import DiagonalConstraint, FactoredConstraint
from jldme.sdp._multiplicative_weights import multiplicative_weights
from jldme.sdp._saddle import Bracket

_MOST_HALVINGS = 32


def lambda_search(
    key: Array,
    frame: Frame,
    start: Bracket,
    k: int | Array,
    tol: float | Array,
    kernel: Kernel,
    max_iterations: int,
) -> Bracket:
    """Find the least lambda at which nearly unit weight fits in the budget at a cost of lambda.

    Half of `tol` goes to the weight that may be missing, and half to the width of the bracket.
    """
    # Dividing the rows by the root of lambda / k is the same as multiplying the budget by it.
    budget = jnp.maximum(frame.budget, 1e-12)
    rows = FactoredConstraint(frame.rows()[:, None], frame.squares[:, None], k, kernel)

    def decided(value: Array, upper: Array) -> Array:
        return (value >= 1 - tol / 2) | (upper < 1)

    def unfinished(state: tuple[Bracket, Array, Array]) -> Array:
        known, halvings, stuck = state
        return (known.lower < (1 - tol / 2) * known.upper) & (halvings < _MOST_HALVINGS) & ~stuck

    def halve(state: tuple[Bracket, Array, Array]) -> tuple[Bracket, Array, Array]:
        known, halvings, _ = state
        level = jnp.sqrt(known.lower) * jnp.sqrt(known.upper)
        unit = as_unit(level / k)
        limits = DiagonalConstraint(unit / budget)
        found = multiplicative_weights(
            jax.random.fold_in(key, halvings),
            (limits, rows),
            limits.entries + frame.squares / k,
            lambda value, upper: decided(value * unit, upper * unit),
            max_iterations,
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
            squares=known.squares,
            iterations=known.iterations + found.iterations,
        )
        return narrower, halvings + 1, ~packed & (upper >= 1)

    return lax.while_loop(unfinished, halve, (start, jnp.int32(0), jnp.array(False)))[0]
