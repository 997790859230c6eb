"""The packing loop for a diagonal A side, which only caps the weights.

That side needs no player. Weights are clipped to their caps, and for any W the best M has a closed
form: it pays for what a multiple of W leaves uncovered.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul
from jldme._weights import find_level, quantile
from jldme.linalg._matrices import DiagonalMatrix, times
from jldme.sdp._constraint import (
    Certificates,
    DiagonalConstraint,
    FactoredConstraint,
    Goal,
    no_certificates,
)
from jldme.sdp._step import COOLING, Step, adapt, blend, blend_matrices, first_step


@record
class _State:
    """The certificates, and the two players.

    Attributes:
        best: The answer if the loop stopped now.
        weights: The weight player's last move.
        average: The running average of those moves.
        cover: The running average of the matrix player's W, alone in a tuple, if it is kept.
        scores: `<B_i, W>` for that average.
        load: The latest estimate of the constraint's norm, which sets the temperature.
        guess: Where the next projection starts.
        step: The weight player's step size.
    """

    best: Certificates
    weights: Array
    average: Array
    cover: tuple
    scores: Array
    load: Array
    guess: Array
    step: Step


def _completed(entries: Array, scores: Array) -> tuple[Array, Array]:
    """The multiple of a W with these scores, and the diagonal of M, that cover at least cost."""
    # This is the dual of a knapsack: the cheapest rows fill W's unit of room up to their caps.
    room = jnp.minimum(scores / as_scale(entries), 1)
    multiple = (1 + 4 * jnp.finfo(scores.dtype).eps) / as_scale(quantile(scores, room, 1.0))
    return multiple, jnp.maximum(1 - multiple * scores, 0) / as_scale(entries)


def _move(weights: Array, caps: Array, scores: Array, room: Array, size: Array) -> Array:
    """A gradient step on the mass, projected so that the weights' total score is `room`."""
    used = divide(weights, caps)

    def shares(level: Array) -> Array:
        return jnp.clip(used[None] + size * (1 - scores[None] / as_scale(level)), 0, 1)

    level, _ = find_level(shares, caps * scores, room, rough=False)
    return caps * shares(level)[0]


def capped_packing(
    key: Array,
    A: DiagonalConstraint,
    side: FactoredConstraint,
    goal: Goal,
    start: Array | None = None,
) -> Certificates:
    """Improve both certificates, from some weights or from none."""
    entries, traces = A.entries, side.squares.sum(-1)
    k = jnp.asarray(side.k).astype(entries.dtype)
    # No feasible weight is larger, so the sizes of the matrices do not set the step.
    caps = 1 / as_scale(jnp.maximum(entries, traces / jnp.maximum(k, min(side.factors.shape[1:]))))
    first = (
        caps / jnp.maximum(matmul(caps, traces) / k, 1)
        if start is None
        else jnp.minimum(start, caps)
    )
    guess_key, key = jax.random.split(key)

    def iterate(state: _State) -> _State:
        t = state.best.iterations
        respond_key, certify_key = jax.random.split(jax.random.fold_in(key, t))
        trial = blend(state.average, state.weights, t)
        heat = (
            COOLING
            * (t + 1).astype(trial.dtype)
            / jnp.maximum(state.load, jnp.finfo(trial.dtype).eps)
        )
        response = side.respond(respond_key, heat * trial, state.guess)
        scores, load = response.scores, response.load / heat

        cover, mean_scores, trace = state.cover, blend(state.scores, scores, t), jnp.ones_like(load)
        if goal.keep_cover:
            W = blend_matrices(cover[0] if cover else response.matrix, response.matrix, t, side.k)
            cover, mean_scores, trace = (W,), side.scores(W), W.trace()
        multiple, diagonal = _completed(entries, mean_scores / trace)
        upper = multiple + diagonal.sum()
        pair = (
            (DiagonalMatrix(diagonal=diagonal), times(cover[0], multiple / trace)) if cover else ()
        )

        def feasible(load: Array) -> Array:
            return jnp.minimum(trial / as_scale(load), caps)

        wanted = goal.is_near(feasible(load).sum(), jnp.fmin(upper, state.best.upper), t)
        bound = response.certify(certify_key, wanted) / heat
        moved = _move(
            state.weights, caps, scores, divide(matmul(trial, scores), load), state.step.size
        )
        return _State(
            best=state.best.improved(jnp.where(bound < jnp.inf, feasible(bound), 0), upper, pair),
            weights=moved,
            average=blend(state.average, moved, t),
            cover=cover,
            scores=mean_scores,
            load=load,
            guess=response.guess,
            step=adapt(state.step, (moved - state.weights) * lax.rsqrt(caps)),
        )

    guess = side.first_guess(guess_key)

    def first_state(pair: tuple) -> _State:
        return _State(
            best=no_certificates(first, pair),
            weights=first,
            average=first,
            cover=pair[1:],
            scores=jnp.zeros_like(first),
            load=jnp.minimum(matmul(first, traces) / k, 1),
            guess=guess,
            step=first_step(first),
        )

    no_pair = (
        loops.zeros_like_result(lambda: iterate(first_state(())).best.cover)
        if goal.keep_cover
        else ()
    )
    return loops.while_loop(
        lambda state: goal.unmet(state.best), iterate, first_state(no_pair)
    ).best
