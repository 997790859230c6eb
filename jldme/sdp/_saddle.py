"""ApproxCost as a saddle point, solved until certified bounds meet."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._numerics import as_unit, divide, matmul
from jldme._record import choose, record
from jldme._rows._frame import Frame
from jldme._weights import cheapest
from jldme.linalg._bounds import leading_sum
from jldme.linalg._kernel import Kernel
from jldme.linalg._operator import second_moment
from jldme.sdp._bracket import Bracket, affordable
from jldme.sdp._players import heat, move_weights, score_rows
from jldme.sdp._step import Step, adapt, blend, first_step


@record
class _State:
    """The best bracket so far, and the two players.

    Attributes:
        bracket: The answer if the loop stopped now.
        weights: The weight player's last move.
        average: Its running average.
        scores: The running average of `z_i^T M z_i`.
        scale: The latest estimate of the cost, which sets the temperature.
        step: The weight player's step size.
    """

    bracket: Bracket
    weights: Array
    average: Array
    scores: Array
    scale: Array
    step: Step


def saddle_point(
    key: Array,
    frame: Frame,
    start: Bracket,
    k: int | Array,
    tol: float | Array,
    kernel: Kernel,
    max_iterations: int,
) -> Bracket:
    """Narrow the bracket until `lower >= (1 - tol) upper`.

    The matrix player answers with the entropic Fantope projection at a falling temperature, and
    the weight player takes an accelerated projected gradient step.
    """
    budget, rows = affordable(frame, start), frame.rows

    def unfinished(state: _State) -> Array:
        known = state.bracket
        return (known.lower < (1 - tol) * known.upper) & (known.iterations < max_iterations)

    def iterate(state: _State) -> _State:
        known = state.bracket
        t = known.iterations + 1
        sketch_key, bound_key = jax.random.split(jax.random.fold_in(key, t))
        trial, factor = blend(state.average, state.weights, t), heat(t, k, state.scale)
        gain = second_moment(rows, factor * trial, kernel.dense)
        trace = factor * matmul(trial, frame.squares)
        projection, basis = kernel.project(sketch_key, gain, k, known.basis, trace)
        estimate = leading_sum(projection.gains.values, k) / factor

        scores, _ = score_rows(frame, projection, k)
        mean_scores = blend(state.scores, scores, t)
        lower = jnp.maximum(known.lower, matmul(cheapest(mean_scores, budget), mean_scores))
        wanted = (lower >= (1 - tol) * estimate) | (t == max_iterations)
        upper = kernel.certify(bound_key, gain, k, projection, wanted) / factor
        best, upper = choose(upper < known.upper, (trial, upper), (known.weights, known.upper))

        scale = jnp.maximum(estimate, lower)
        moved = move_weights(state.weights, state.step.size / as_unit(scale) * scores, budget)
        return _State(
            bracket=Bracket(weights=best, upper=upper, lower=lower, basis=basis, iterations=t),
            weights=moved,
            average=blend(state.average, moved, t),
            scores=mean_scores,
            scale=scale,
            step=adapt(state.step, divide(moved - state.weights, jnp.sqrt(budget))),
        )

    state = _State(
        bracket=start,
        weights=start.weights,
        average=start.weights,
        scores=frame.squares * (jnp.asarray(k, budget.dtype) / kernel.dim),
        scale=jnp.sqrt(start.upper) * jnp.sqrt(start.lower),
        step=first_step(budget),
    )
    return _loops.while_loop(unfinished, iterate, state).bracket
