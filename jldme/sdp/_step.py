"""The working step sizes that the solvers share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme._internal.records import record
from jldme._numerics import matmul
from jldme.linalg._matrices import FactoredMatrix, add, times

# The inverse temperature in iteration t is `beta = COOLING t k / |G|_k`.
COOLING = 2.0
# Bounds are widened by this many machine epsilons, for the rounding in their sums.
ROUNDING = 100
# One overshoot undoes seven steps of recovery, so a step settles where overshoots are rare.
_SHRINK, _RECOVER = 0.7, 1.05


@record
class Step:
    """A step size, and the move that it last made."""

    size: Array
    move: Array


def first_step(like: Array) -> Step:
    return Step(size=jnp.ones((), like.dtype), move=jnp.zeros_like(like))


def adapt(step: Step, move: Array) -> Step:
    """Shrink the step when two moves oppose each other, and let it recover slowly otherwise."""
    overshot = matmul(move, step.move) < 0
    size = jnp.where(overshot, _SHRINK * step.size, jnp.minimum(_RECOVER * step.size, 1))
    return Step(size=size, move=move)


def _rate(iteration: Array, dtype: Any) -> Array:
    return 2 / (iteration.astype(dtype) + 2)


def blend(average: Array, new: Array, iteration: Array) -> Array:
    """Nesterov's running average, in which iteration t counts t + 1 times."""
    return average + _rate(iteration, new.dtype) * (new - average)


def blend_matrices(
    average: FactoredMatrix, new: FactoredMatrix, iteration: Array, k: int | Array
) -> FactoredMatrix:
    """The same for the matrix player's moves."""
    rate = _rate(iteration, new.trace().dtype)
    return add(times(average, 1 - rate), times(new, rate), k)
