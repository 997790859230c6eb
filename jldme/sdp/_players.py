"""ApproxCost as a game: weights within budget against a matrix in the Fantope. One move of each."""

import jax.numpy as jnp
from jax import Array

from jldme._numerics import as_unit, divide
from jldme._rows._frame import Frame
from jldme._weights import find_level
from jldme.linalg._fantope import Projection, explicit
from jldme.linalg._matrices import quadratic_forms
from jldme.sdp._step import COOLING

# A larger debt changes nothing, and would cost the level its precision.
_MOST_DEBT = 1e4


def heat(iteration: Array, k: int | Array, scale: Array) -> Array:
    """The factor on the second moment that the matrix player projects, for a cost near `scale`."""
    return COOLING * (iteration * k).astype(scale.dtype) / as_unit(scale)


def score_rows(frame: Frame, projection: Projection, k: int | Array) -> tuple[Array, Array]:
    """Each row's `z^T M z` for the matrix player's M, and its coordinates along M's vectors."""
    M = explicit(projection, k)
    coordinates = frame.times(M.vectors)
    scores = jnp.asarray(k, coordinates.dtype) * quadratic_forms(M, coordinates, frame.squares)
    return scores, coordinates


def move_weights(weights: Array, gradient: Array, budget: Array, rough: bool = False) -> Array:
    """A projected gradient step: the weights `budget * clip(level - debt, 0, 1)` of mass 1."""
    debt = jnp.clip(gradient + 1 - divide(weights, budget), 0, _MOST_DEBT)
    _, level = find_level(lambda level: jnp.clip(level - debt[None], 0, 1), budget, 1.0, rough)
    moved = budget * jnp.clip(level - debt, 0, 1)
    return moved / jnp.maximum(moved.sum(), 1)
