"""Algorithm PackingCoveringSolver: matrix multiplicative weights, with step sizes that can be run.

`docs/paper.md` lists where the steps differ from the print.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, matmul
from jldme.linalg._fantope import shares
from jldme.linalg._matrices import times
from jldme.sdp._constraint import (
    Certificates,
    Constraint,
    DiagonalConstraint,
    FactoredConstraint,
    Goal,
    Response,
    no_certificates,
)
from jldme.sdp._step import COOLING, Step, adapt, blend, blend_matrices, first_step

# A weight may fall this far below its start, in logarithms, so that it can still come back.
_DEEPEST = 30.0


@record
class _State:
    """The certificates, and the two players.

    Attributes:
        best: The answer if the loop stopped now.
        log_weights: The weight player's last move, of mass 1.
        average: The running average of those moves.
        cover: The running average of the matrix player's moves, if it is kept.
        scores: `<A_i, M> + <B_i, W>` for that average; with a diagonal A, only `<B_i, W>`.
        load: The latest estimate of the larger constraint norm, which sets the temperature.
        guesses: Where the next projections start.
        step: The weight player's step size.
    """

    best: Certificates
    log_weights: Array
    average: Array
    cover: tuple
    scores: Array
    load: Array
    guesses: tuple[Array, ...]
    step: Step


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Play:
    """One iteration: the `weights` that were played, times beta, and the matrix player's answer.

    That is `a` on one side and `b` on the other, which get their `share` of the trace. Each side has
    one of the `keys` for a bound on its norm.
    """

    weights: Array
    a: Response
    b: Response
    share: Array
    keys: Array

    @property
    def scores(self) -> Array:
        return self.share[0] * self.a.scores + self.share[1] * self.b.scores


def _by_scaling(sides: tuple, goal: Goal, state: _State, now: _Play) -> _State:
    """The paper's certificates: the weights over their load, and the mean pair over its least score."""
    best, t, k = state.best, state.best.iterations, jnp.asarray(sides[1].k, state.load.dtype)
    cover: tuple = ()
    scores, value = blend(state.scores, now.scores, t), jnp.ones_like(k)
    if goal.keep_cover:
        pair = times(now.a.matrix, now.share[0]), times(now.b.matrix, now.share[1])
        cover = tuple(
            blend_matrices(old, new, t, side.k)
            for old, new, side in zip(state.cover, pair, sides, strict=True)
        )
        scores = sides[0].scores(cover[0]) + sides[1].scores(cover[1])
        value = cover[0].trace() + cover[1].trace()
    factor = 1 / as_scale(scores.min())
    estimate = now.weights.sum() / jnp.maximum(now.a.norm, now.b.norm / k)
    wanted = goal.is_near(estimate, jnp.minimum(value * factor, best.upper), t)
    load = jnp.maximum(now.a.certify(now.keys[0], wanted), now.b.certify(now.keys[1], wanted) / k)
    feasible_cover = tuple(times(matrix, factor) for matrix in cover)
    best = best.improved(now.weights / load, value * factor, feasible_cover)
    return dataclasses.replace(state, best=best, cover=cover, scores=scores)


def _by_clipping(sides: tuple, goal: Goal, state: _State, now: _Play) -> _State:
    """Better ones for a diagonal A: the weights clipped to their caps, and the mean W with its best M.

    By scaling alone, the worst of n rows would set each certificate. The iterations would then grow
    with n, since the scores are noisy.
    """
    (A, B), best, t = sides, state.best, state.best.iterations
    k, scores = jnp.asarray(B.k, state.load.dtype), blend(state.scores, now.b.scores, t)
    multiple, diagonal = A.completed(scores)
    upper = multiple + diagonal.sum()

    def feasible(norm: Array) -> Array:
        weights = jnp.minimum(now.weights * (k / as_scale(norm)), 1 / as_scale(A.entries))
        return jnp.where(norm < jnp.inf, weights, 0)

    wanted = goal.is_near(feasible(now.b.norm).sum(), jnp.fmin(upper, best.upper), t)
    best = best.improved(feasible(now.b.certify(now.keys[1], wanted)), upper, ())
    return dataclasses.replace(state, best=best, scores=scores)


def multiplicative_weights(
    key: Array, A: Constraint, B: FactoredConstraint, goal: Goal
) -> Certificates:
    """Improve both certificates until they meet the goal. Only factored sides can keep a cover.

    Each iteration projects the weighted constraints onto a pair (M, W), and multiplies up the
    weights that the pair covers poorly. The weights start at `1 / traces` and move by a bounded
    factor, so the sizes of the matrices do not set the number of iterations.
    """
    sides: tuple = A, B
    certified = _by_clipping if isinstance(A, DiagonalConstraint) else _by_scaling
    traces = A.traces() + B.traces()
    log_start = jax.nn.log_softmax(-jnp.log(traces))
    start, k = jnp.exp(log_start), jnp.asarray(B.k, traces.dtype)
    *guess_keys, key = jax.random.split(key, 3)
    guesses = tuple(side.first_guess(own) for side, own in zip(sides, guess_keys, strict=True))

    def iterate(state: _State) -> _State:
        t = state.best.iterations
        keys = jax.random.split(jax.random.fold_in(key, t), (2, 2))
        trial = blend(state.average, jnp.exp(state.log_weights), t)
        beta = COOLING * (t + 1).astype(trial.dtype) / state.load
        a, b = (sides[i].respond(keys[0, i], beta * trial, state.guesses[i]) for i in (0, 1))
        share = shares(a.log_partition, b.log_partition)
        now = _Play(weights=beta * trial, a=a, b=b, share=share, keys=keys[1])

        slack = jnp.clip(1 - now.scores / as_scale(matmul(trial, now.scores)), -1, 1)
        log_weights = jnp.maximum(state.log_weights + state.step.size * slack, log_start - _DEEPEST)
        log_weights = jax.nn.log_softmax(log_weights)
        return dataclasses.replace(
            certified(sides, goal, state, now),
            log_weights=log_weights,
            average=blend(state.average, jnp.exp(log_weights), t),
            load=jnp.maximum(a.norm, b.norm / k) / beta,
            guesses=(a.guess, b.guess),
            step=adapt(state.step, slack * jnp.exp(state.log_weights / 2)),
        )

    cover = tuple(side.zero_matrix() for side in sides) if goal.keep_cover else ()
    first = _State(
        best=no_certificates(start, cover, goal),
        log_weights=log_start,
        average=start,
        cover=cover,
        scores=jnp.zeros_like(start),
        load=matmul(start, traces),
        guesses=guesses,
        step=first_step(start),
    )
    with jax.named_scope("PackingCoveringSolver"):
        return loops.while_loop(lambda state: goal.unmet(state.best), iterate, first).best
