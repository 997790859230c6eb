"""ApproxCost as a saddle point, in the few long steps that a descent needs. Nothing is certified."""

import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._numerics import as_unit, matmul
from jldme._record import choose, record, when
from jldme._rows._frame import Frame
from jldme._weights import compact
from jldme.linalg._bounds import leading_sum
from jldme.linalg._kernel import Kernel
from jldme.linalg._operator import second_moment
from jldme.sdp._bracket import Bracket, affordable
from jldme.sdp._players import heat, move_weights, score_rows
from jldme.sdp._step import blend

# A descent compares costs that differ by a factor of two, so this gap is narrow enough.
ROUGH_TOL = 0.25
# The first steps only find the subspace. After those, a step must cut the cost to this part.
_LEAST_ITERATIONS, _MOST_ITERATIONS, _PROGRESS = 3, 5, 0.9
# In step t, a row that scores t times this part above the average loses all its weight.
_EXCESS = 0.25
# Offsets that advance by the golden ratio draw different rows in every step.
_GOLDEN = (5**0.5 - 1) / 2


@record
class _State:
    """The latest estimate, and the weight player.

    Attributes:
        bracket: The answer if the loop stopped now.
        weights: The weight player's last move.
        average: Its running average.
        scale: The latest estimate of the cost, which sets the temperature.
        going: Whether another step is worth its price.
    """

    bracket: Bracket
    weights: Array
    average: Array
    scale: Array
    going: Array


def rough_saddle_point(
    offset: Array,
    frame: Frame,
    start: Bracket,
    k: Array,
    kernel: Kernel,
    support: int,
    wanted: Array,
) -> Bracket:
    """Play while the weights get cheaper, or not at all unless it is `wanted`.

    The second moment is taken from `support` rows drawn by weight, from a uniform `offset`. Every
    row is still scored, so none can be hidden.
    """
    budget = affordable(frame, start)

    def iterate(state: _State) -> _State:
        known = state.bracket
        t = known.iterations + 1
        time = t.astype(offset.dtype)
        trial, factor = blend(state.average, state.weights, t), heat(t, k, state.scale)
        index, weights = compact((offset + _GOLDEN * time) % 1, factor * trial, support)
        gain = second_moment(frame.rows(index), weights, kernel.dense)
        trace = matmul(weights, frame.squares[index])
        projection, basis = kernel.project(None, gain, k, known.basis, trace)
        estimate = leading_sum(projection.gains.values, k) / factor

        scores, squares = score_rows(frame, projection, k)
        # A sketch that breaks down gives NaN, which must not replace the weights.
        best, upper, squares = choose(
            estimate >= 0, (trial, estimate, squares), (known.weights, known.upper, known.squares)
        )
        gaining = (t < _LEAST_ITERATIONS) | (estimate < _PROGRESS * known.upper)
        going = gaining & (known.lower < (1 - ROUGH_TOL) * upper) & (t < _MOST_ITERATIONS)

        def move(scores: Array) -> Array:
            stride = 1 / as_unit(_EXCESS * time * matmul(trial, scores))
            return move_weights(state.weights, stride * scores, budget, rough=True)

        moved = when(going, move, scores, state.weights)
        return _State(
            bracket=Bracket(
                weights=best,
                upper=upper,
                lower=known.lower,
                basis=basis,
                squares=squares,
                iterations=t,
            ),
            weights=moved,
            average=blend(state.average, moved, t),
            scale=jnp.maximum(estimate, known.lower),
            going=going,
        )

    state = _State(
        bracket=start,
        weights=start.weights,
        average=start.weights,
        scale=jnp.sqrt(start.upper) * jnp.sqrt(start.lower),
        going=wanted & (start.lower < (1 - ROUGH_TOL) * start.upper),
    )
    return _loops.while_loop(lambda state: state.going, iterate, state).bracket
