"""Algorithm PackingCoveringSolver: matrix multiplicative weights, with step sizes that can be run.

`docs/paper.md` lists where the steps differ from the print.
"""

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
    FactoredConstraint,
    Goal,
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
        scores: `<A_i, M> + <B_i, W>` for that average.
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


def multiplicative_weights(
    key: Array, A: Constraint, B: FactoredConstraint, goal: Goal
) -> Certificates:
    """Improve both certificates until they meet the goal. Only factored sides can keep a cover.

    Each iteration projects the weighted constraints onto a pair (M, W), and multiplies up the
    weights that the pair covers poorly. The weights start at `1 / traces` and move by a bounded
    factor, so the sizes of the matrices do not set the number of iterations.
    """
    sides: tuple = A, B
    traces = A.traces() + B.traces()
    log_start = jax.nn.log_softmax(-jnp.log(traces))
    start, k = jnp.exp(log_start), jnp.asarray(B.k, traces.dtype)
    *guess_keys, key = jax.random.split(key, 3)
    guesses = tuple(side.first_guess(own) for side, own in zip(sides, guess_keys, strict=True))

    def iterate(state: _State) -> _State:
        best, t = state.best, state.best.iterations
        keys = jax.random.split(jax.random.fold_in(key, t), (2, 2))
        trial = blend(state.average, jnp.exp(state.log_weights), t)
        beta = COOLING * (t + 1).astype(trial.dtype) / state.load
        a, b = (sides[i].respond(keys[0, i], beta * trial, state.guesses[i]) for i in (0, 1))
        share = shares(a.log_partition, b.log_partition)
        pair = times(a.matrix, share[0]), times(b.matrix, share[1])
        scores = share[0] * a.scores + share[1] * b.scores
        load = jnp.maximum(a.norm, b.norm / k) / beta

        if goal.keep_cover:
            cover = tuple(
                blend_matrices(old, new, t, side.k)
                for old, new, side in zip(state.cover, pair, sides, strict=True)
            )
            mean_scores = sides[0].scores(cover[0]) + sides[1].scores(cover[1])
            value = cover[0].trace() + cover[1].trace()
        else:
            cover, mean_scores, value = (), blend(state.scores, scores, t), jnp.ones_like(load)
        factor = 1 / as_scale(mean_scores.min())
        feasible_cover = tuple(times(matrix, factor) for matrix in cover)
        upper = jnp.minimum(value * factor, best.upper)

        wanted = goal.is_near(1 / load, upper, t)
        bound = jnp.maximum(a.certify(keys[1, 0], wanted), b.certify(keys[1, 1], wanted) / k)
        feasible = trial * (beta / bound)

        slack = jnp.clip(1 - scores / as_scale(matmul(trial, scores)), -1, 1)
        log_weights = jnp.maximum(state.log_weights + state.step.size * slack, log_start - _DEEPEST)
        log_weights = jax.nn.log_softmax(log_weights)
        return _State(
            best=best.improved(feasible, value * factor, feasible_cover),
            log_weights=log_weights,
            average=blend(state.average, jnp.exp(log_weights), t),
            cover=cover,
            scores=mean_scores,
            load=load,
            guesses=(a.guess, b.guess),
            step=adapt(state.step, slack * jnp.exp(state.log_weights / 2)),
        )

    cover = tuple(side.zero_matrix() for side in sides) if goal.keep_cover else ()
    first = _State(
        best=no_certificates(start, cover),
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
