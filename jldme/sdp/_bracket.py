"""What every solver of ApproxCost starts from and returns."""

import jax.numpy as jnp
from jax import Array

from jldme._numerics import as_unit, matmul
from jldme._record import record
from jldme._rows._frame import Frame
from jldme._weights import cheapest


@record
class Bracket:
    """What a cost solver knows, in the units of its frame.

    Attributes:
        weights: Of mass 1, within budget.
        upper: A bound on the Ky Fan cost of `weights`.
        lower: A bound on the cost of any weights.
        basis: `(d, b)`; its first k columns span V, the top eigenspace of the last iterate.
        iterations: How many were used.
    """

    weights: Array
    upper: Array
    lower: Array
    basis: Array
    iterations: Array


def trace_bracket(frame: Frame, k: int | Array, guess: Array, rough: bool = False) -> Bracket:
    """The nearest rows, whose trace l* satisfies `k l* / d <= cost <= l*`."""
    weights = cheapest(frame.squares, frame.budget, rough=rough)
    trace = matmul(weights, frame.squares)
    return Bracket(
        weights=weights,
        upper=trace,
        lower=trace * (jnp.asarray(k, trace.dtype) / len(guess)),
        basis=guess,
        iterations=jnp.int32(0),
    )


def affordable(frame: Frame, start: Bracket) -> Array:
    """The budget, cut so that no row costs more than the whole: a huge row can then do no harm."""
    most = jnp.maximum(start.upper / as_unit(frame.squares), start.weights)
    return jnp.minimum(jnp.minimum(frame.budget, 1), most)
