"""The packing problem with a diagonal A side, as a rule for the game in `_saddle.py`.

That side only caps the weights, and needs no player. Weights are clipped to their caps, and for any W
the best M has a closed form: it pays for what a multiple of W leaves uncovered.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul
from jldme._weights import find_level
from jldme.linalg._matrices import DiagonalMatrix, FactoredMatrix, times
from jldme.sdp._constraint import (
    Certificates,
    DiagonalConstraint,
    FactoredConstraint,
    Goal,
    no_certificates,
)
from jldme.sdp._saddle import Iteration, Reply, saddle_point
from jldme.sdp._step import Step, adapt, blend, blend_matrices, first_step


@record
class _Known:
    """What the rule keeps between iterations.

    Attributes:
        best: The answer if the game stopped now.
        W: The running average of the matrix player's moves; `None` if the cover is not kept.
        scores: `<B_i, W>` for that average.
        step: The weight player's step size.
    """

    best: Certificates
    W: FactoredMatrix | None
    scores: Array
    step: Step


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
    rank = min(side.squares.shape[1], side.kernel.dim)
    caps = 1 / as_scale(jnp.maximum(entries, traces / jnp.maximum(k, rank)))
    first = (
        caps / jnp.maximum(matmul(caps, traces) / k, 1)
        if start is None
        else jnp.minimum(start, caps)
    )
    guess_key, game_key, bound_key = jax.random.split(key, 3)

    def reply(known: _Known, move: Array, load: Array) -> Reply[_Known]:
        norm = k * jnp.maximum(load, jnp.finfo(load.dtype).eps)
        return Reply(known=known, move=move, norm=norm, going=goal.unmet(known.best))

    def rule(known: _Known, now: Iteration) -> Reply[_Known]:
        # The load is the Ky Fan norm over k. Weights are feasible if it is at most 1.
        t, scores, load = known.best.iterations, now.response.scores, now.estimate / k

        # The covering side: the average W, completed by an M.
        W, average, trace = None, blend(known.scores, scores, t), jnp.ones_like(load)
        if known.W is not None:
            W = blend_matrices(known.W, now.response.matrix, t, side.k)
            average, trace = side.scores(W), W.trace()
        multiple, diagonal = A.completed(average / trace)
        upper = multiple + diagonal.sum()
        pair = () if W is None else (DiagonalMatrix(diagonal=diagonal), times(W, multiple / trace))

        # The packing side: the trial, scaled to a load of 1.
        def feasible(load: Array) -> Array:
            return jnp.minimum(now.trial / as_scale(load), caps)

        wanted = goal.is_near(feasible(load).sum(), jnp.fmin(upper, known.best.upper), t)
        bound = now.bound(jax.random.fold_in(bound_key, t), wanted) / k
        best = known.best.improved(jnp.where(bound < jnp.inf, feasible(bound), 0), upper, pair)

        room = divide(matmul(now.trial, scores), load)
        move = _move(now.move, caps, scores, room, known.step.size)
        step = adapt(known.step, (move - now.move) * lax.rsqrt(caps))
        return reply(_Known(best=best, W=W, scores=average, step=step), move, load)

    zeros, W = jnp.zeros_like(first), side.zero_matrix() if goal.keep_cover else None
    best = no_certificates(first, () if W is None else (DiagonalMatrix(diagonal=zeros), W), goal)
    known = _Known(best=best, W=W, scores=zeros, step=first_step(first))
    opening = reply(known, first, jnp.minimum(matmul(first, traces) / k, 1))
    return saddle_point(side, rule, opening, guess=side.first_guess(guess_key), key=game_key).best
