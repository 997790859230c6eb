"""The working step sizes that both solver loops share."""

import jax.numpy as jnp
from jax import Array

from jldme._numerics import matmul
from jldme._record import record
from jldme.linalg._matrices import Matrix, add, times

# After t iterations the gain is COOLING * t times the constraint matrix over its norm.
COOLING = 2.0
# Bounds are widened by this many machine epsilons, for the rounding in their sums.
ROUNDING = 100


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
    size = jnp.where(overshot, 0.7 * step.size, jnp.minimum(1.05 * step.size, 1))
    return Step(size=size, move=move)


def blend(average: Array, new: Array, iteration: Array) -> Array:
    """Nesterov's running average, in which iteration t counts t + 1 times."""
    return average + 2 / (iteration.astype(new.dtype) + 2) * (new - average)


def blend_matrices(average: Matrix, new: Matrix, iteration: Array, k: int | Array) -> Matrix:
    """The same for the matrix player's moves."""
    rate = 2 / (iteration.astype(new.trace().dtype) + 2)
    return add(times(average, 1 - rate), times(new, rate), k)
