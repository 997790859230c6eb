"""ApproxCost as a saddle point: weights within budget against a matrix in the Fantope."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, cheapest, compact, divide, fraction_from, matmul, quantile
from jldme._record import choose, record
from jldme._rows._frame import Frame
from jldme.linalg._bounds import leading_sum
from jldme.linalg._fantope import explicit
from jldme.linalg._kernel import Kernel
from jldme.linalg._matrices import quadratic_forms
from jldme.linalg._operator import second_moment
from jldme.sdp._step import COOLING, Step, adapt, blend, first_step

_MOST_DEBT = 1e4
_GOLDEN = (5**0.5 - 1) / 2
# A rough solve has few steps, so they are long: in step t, a row that scores t times this part
# above the average loses all its weight.
_ROUGH_EXCESS = 0.25
_ROUGH_LEAST_ITERATIONS = 3


@record
class Bracket:
    """What a cost solver knows, in the units of its frame.

    Attributes:
        weights: Of mass 1, within budget.
        upper: A bound on the Ky Fan cost of `weights`; after a rough solve, an estimate.
        lower: A bound on the cost of any weights.
        basis: `(d, b)`; its first k columns span V, the top eigenspace of the last iterate.
        squares: The rows' squared lengths in V; in the whole space before any iteration.
        iterations: How many were used.
    """

    weights: Array
    upper: Array
    lower: Array
    basis: Array
    squares: Array
    iterations: Array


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
        settled: Whether a rough solve has stopped making progress.
    """

    bracket: Bracket
    weights: Array
    average: Array
    scores: Array
    scale: Array
    step: Step
    settled: Array


def trace_bracket(frame: Frame, k: int | Array, guess: Array) -> Bracket:
    """The nearest rows, whose trace l* satisfies `k l* / d <= cost <= l*`."""
    weights = cheapest(frame.squares, frame.budget)
    trace = matmul(weights, frame.squares)
    return Bracket(
        weights=weights,
        upper=trace,
        lower=trace * jnp.asarray(k / len(guess), trace.dtype),
        basis=guess,
        squares=frame.squares,
        iterations=jnp.int32(0),
    )


def _project_weights(debt: Array, budget: Array) -> Array:
    """The weights `budget * clip(level - debt, 0, 1)` of mass 1, for `debt >= 0`."""

    def fill(level: Array) -> Array:
        return budget * jnp.clip(level - debt, 0, 1)

    def lower(i: Array, level: Array) -> Array:
        trial = level - 0.5 ** (i + 1).astype(level.dtype)
        return jnp.where(fill(trial).sum() >= 1, trial, level)

    # All the budget up to the quantile is in use one step above it.
    full = jnp.minimum(quantile(debt, budget, 1.0), _MOST_DEBT) + 1
    weights = fill(lax.fori_loop(jnp.int32(0), jnp.int32(20), lower, full))
    return weights / jnp.maximum(weights.sum(), 1)


def saddle_point(
    key: Array,
    frame: Frame,
    start: Bracket,
    k: int | Array,
    tol: float | Array,
    kernel: Kernel,
    max_iterations: int | Array,
    support: int | None = None,
) -> Bracket:
    """Narrow the bracket until `lower >= (1 - tol) upper`.

    The matrix player answers with the entropic Fantope projection at a falling temperature, and
    the weight player takes an accelerated projected gradient step.

    With `support` the solve is rough. The second moment is taken from that many rows drawn by
    weight, the bounds are not certified, and the loop ends when the weights stop getting cheaper.
    Every row is still scored, so none can be hidden.
    """
    # In an optimum no row costs more than the whole, which bounds the harm of a huge row.
    affordable = jnp.maximum(start.upper / as_unit(frame.squares), start.weights)
    budget = jnp.minimum(jnp.minimum(frame.budget, 1), affordable)
    all_rows, offset = frame.rows(), fraction_from(key, budget.dtype)

    def unfinished(state: _State) -> Array:
        known = state.bracket
        wide = known.lower < (1 - tol) * known.upper
        return wide & ~state.settled & (known.iterations < max_iterations)

    def iterate(state: _State) -> _State:
        known = state.bracket
        t = known.iterations + 1
        sketch_key, bound_key = jax.random.split(jax.random.fold_in(key, t))
        trial = blend(state.average, state.weights, t)
        heat = COOLING * (t * k).astype(trial.dtype) / as_unit(state.scale)
        rows, squares, weights = all_rows, frame.squares, heat * trial
        if support is not None:
            index, weights = compact(
                (offset + _GOLDEN * t.astype(offset.dtype)) % 1, weights, support
            )
            rows, squares = frame.rows(index), squares[index]
        gain, trace = second_moment(rows, weights, kernel.dense), (weights * squares).sum()
        projection, basis = kernel.project(sketch_key, gain, k, known.basis, trace)
        estimate = leading_sum(projection.gains.values, k) / heat

        M = explicit(projection, k)
        coordinates = frame.times(M.vectors)
        scores = k * quadratic_forms(M, coordinates, frame.squares)
        in_subspace = (jnp.arange(len(M.values)) < k).astype(scores.dtype)
        mean_scores = blend(state.scores, scores, t)
        if support is None:
            lower = jnp.maximum(known.lower, matmul(cheapest(mean_scores, budget), mean_scores))
            wanted = (lower >= (1 - tol) * estimate) | (t == max_iterations)
            upper = kernel.certify(bound_key, gain, k, projection, wanted) / heat
            best, upper = choose(upper < known.upper, (trial, upper), (known.weights, known.upper))
            stride, settled = state.step.size / as_unit(jnp.maximum(estimate, lower)), state.settled
        else:
            # A sketch that breaks down gives NaN, which must not replace the weights.
            best, upper = choose(estimate >= 0, (trial, estimate), (known.weights, known.upper))
            lower, stride = known.lower, 1 / as_unit(_ROUGH_EXCESS * t * matmul(trial, scores))
            settled = (t >= _ROUGH_LEAST_ITERATIONS) & ~(estimate < 0.9 * known.upper)

        debt = stride * scores + 1 - divide(state.weights, budget)
        moved = _project_weights(jnp.clip(debt, 0, _MOST_DEBT), budget)
        return _State(
            bracket=Bracket(
                weights=best,
                upper=upper,
                lower=lower,
                basis=basis,
                squares=jnp.where(
                    estimate >= 0, matmul(jnp.square(coordinates), in_subspace), known.squares
                ),
                iterations=t,
            ),
            weights=moved,
            average=blend(state.average, moved, t),
            scores=mean_scores,
            scale=jnp.maximum(estimate, lower),
            step=adapt(state.step, divide(moved - state.weights, jnp.sqrt(budget))),
            settled=settled,
        )

    state = _State(
        bracket=start,
        weights=start.weights,
        average=start.weights,
        scores=frame.squares * jnp.asarray(k / kernel.dim, budget.dtype),
        scale=jnp.sqrt(start.upper) * jnp.sqrt(start.lower),
        step=first_step(budget),
        settled=jnp.array(False),
    )
    return lax.while_loop(unfinished, iterate, state).bracket
