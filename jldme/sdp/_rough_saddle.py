"""ApproxCost as a saddle point, in the few long steps that a descent needs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme import _loops
from jldme._numerics import as_unit, divide, matmul
from jldme._record import choose, record, when
from jldme._rows._frame import Frame
from jldme._weights import UNIT, compact
from jldme.linalg._bounds import leading_sum
from jldme.linalg._kernel import Kernel
from jldme.linalg._operator import second_moment
from jldme.sdp._bracket import Bracket, affordable
from jldme.sdp._players import heat, move_weights, score_rows
from jldme.sdp._step import blend

# A descent compares costs that differ by a factor of two, so this gap is narrow enough.
ROUGH_TOL = 0.25
# A probe that stays above its ceiling is played on until its cost is proven to be this part of it.
PROVEN = 1 / 8
# The first steps only find the subspace. After those, a step must cut the cost to this part.
_LEAST_ITERATIONS, _USUAL_ITERATIONS, _PROGRESS = 3, 5, 0.9
# That proof is given up after this many steps. A test checks that it comes sooner.
_MOST_ITERATIONS = 64
# The proof is the dual of the cheapest unit of scores, at these multiples of the cost.
_LEVELS = 2.0 ** np.array([-2.5, -2, -1.5, -1, 0, 1, 3, 6, 9])
# Weights that cost this many times the nearest rows' trace have gone astray, and are not kept.
_ASTRAY = 2.0
# In step t, a row that scores t times this part above the average loses all its weight.
_EXCESS = 0.25
# Offsets that advance by the golden ratio draw different rows in every step.
_GOLDEN = (5**0.5 - 1) / 2


@record
class Estimate:
    """Unit weights, and what is known about them.

    Attributes:
        weights: Within budget.
        cost: An estimate of their Ky Fan norm, and never below their mean square in V.
        basis: `(d, b)`; its first k columns span V. Zero if the cost is a trace.
        coordinates: The rows in that basis.
        scores: The rows' average `z^T M z` over the matrix player's moves.
    """

    weights: Array
    cost: Array
    basis: Array
    coordinates: Array
    scores: Array


@record
class _State:
    """The latest estimate, and the two players.

    Attributes:
        found: The answer if the loop stopped now.
        weights: The weight player's last move.
        average: Its running average.
        guess: Where the next projection starts.
        scale: The latest estimate of the cost, which sets the temperature.
        t: The number of iterations so far.
        going: Whether another is worth its price.
    """

    found: Estimate
    weights: Array
    average: Array
    guess: Array
    scale: Array
    t: Array
    going: Array


def rough_saddle_point(
    frame: Frame,
    start: Bracket,
    k: Array,
    *,
    kernel: Kernel,
    support: int,
    offset: Array,
    ceiling: Array,
) -> Estimate:
    """Play while the weights get cheaper, and until it is clear whether they beat the `ceiling`.

    No cost counts as a smaller share of its trace than the start's lower bound is. The second moment
    is taken from `support` rows drawn by weight, from a uniform `offset`. Every row is still scored.
    """
    budget, share = affordable(frame, start), divide(start.lower, start.upper)

    def iterate(state: _State) -> _State:
        known, t = state.found, state.t + 1
        time = t.astype(ceiling.dtype)
        trial, factor = blend(state.average, state.weights, t), heat(t, k, state.scale)
        index, weights = compact((offset + _GOLDEN * time) % 1, factor * trial, support)
        gain = second_moment(frame.rows[index], weights, kernel.dense)
        trace = matmul(weights, frame.squares[index])
        projection, guess = kernel.project(None, gain, k, state.guess, trace)
        scores, coordinates = score_rows(frame, projection, k)
        # Rows that were not drawn count too, so that a light and remote one cannot hide.
        inside = leading_sum(matmul(trial, jnp.square(coordinates)), k)
        cost = jnp.maximum(
            leading_sum(projection.gains.values, k) / factor,
            jnp.maximum(inside, share * matmul(trial, frame.squares)),
        )
        new = Estimate(
            weights=trial,
            cost=cost,
            basis=projection.gains.vectors,
            coordinates=coordinates,
            scores=blend(known.scores, scores, state.t),
        )
        # This also drops the NaN of a sketch that breaks down.
        found = choose(cost <= _ASTRAY * start.upper, new, known)

        gaining = (t < _LEAST_ITERATIONS) | (cost < _PROGRESS * known.cost)
        gaining &= (start.lower < (1 - ROUGH_TOL) * found.cost) & (t < _USUAL_ITERATIONS)
        above = ~(found.cost < ceiling)
        levels = found.cost * _LEVELS.astype(cost.dtype)
        saved = matmul(jnp.maximum(levels[:, None] - found.scores[None], 0), frame.budget)
        lower = (UNIT * levels - saved).max()
        undecided = above & (jnp.maximum(lower, start.lower) < PROVEN * ceiling)
        going = (gaining & (lower < ceiling)) | (undecided & (t < _MOST_ITERATIONS))

        def move(scores: Array) -> Array:
            stride = 1 / as_unit(_EXCESS * time * matmul(trial, scores))
            return move_weights(state.weights, stride * scores, budget, rough=True)

        moved = when(going, move, scores, state.weights)
        return _State(
            found=found,
            weights=moved,
            average=blend(state.average, moved, t),
            guess=guess,
            scale=jnp.maximum(cost, start.lower),
            t=t,
            going=going,
        )

    by_trace = Estimate(
        weights=start.weights,
        cost=start.upper,
        basis=jnp.zeros_like(start.basis[:, : kernel.block]),
        coordinates=jnp.zeros((len(budget), kernel.block), budget.dtype),
        scores=jnp.zeros_like(frame.squares),
    )
    state = _State(
        found=by_trace,
        weights=start.weights,
        average=start.weights,
        guess=start.basis,
        scale=jnp.sqrt(start.upper) * jnp.sqrt(start.lower),
        t=jnp.int32(0),
        going=start.lower < jnp.minimum((1 - ROUGH_TOL) * start.upper, ceiling),
    )
    return _loops.while_loop(lambda state: state.going, iterate, state).found
