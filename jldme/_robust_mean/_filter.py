"""The filter, on which the bound rests: multiplicative weights against the top variance.

While that variance is far above sigma^2, a step takes far more weight from hostile rows than from
honest ones. Sigma is not known, so it goes on until the weight that it may take is gone, and keeps the
least variance on the way.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import choose, record
from jldme._numerics import Matrix, as_scale, divide, matmul
from jldme._robust_mean._spectrum import spectrum
from jldme._weights import cheapest, find_level

# Beside the hostile weight, this part of it may go again, or of its distance from one half if that is
# less. Dropping honest rows lowers the variance too, so more would hand the mean to hostile copies.
_SPARE = 0.5
# A step leaves this part of the tail's total score.
_LEFT = 0.5
# Later weights replace earlier ones only for a variance of less than this part.
_GAIN = 0.9
# Each step halves a large variance, which starts below a power of the rank.
MOST_STEPS = 128
# The allowance counts as spent within this part of what is spare, or within the rounding of a sum.
_SPENT, _ROUNDING = 0.04, 4e-6


@record
class Fit:
    """`weights` of mass 1, their `mean`, and their top `variance`."""

    weights: Array
    mean: Array
    variance: Array


def allowance(eps: Array) -> Array:
    """The most weight that may go. What is left holds a part of the honest rows for any eps < 1/2."""
    return eps + _SPARE * jnp.minimum(eps, 0.5 - eps)


@record
class _Path:
    """The `weights` after some `steps`, the `best` fit so far, and whether it is `going` on."""

    weights: Array
    best: Fit
    steps: Array
    going: Array


def least_variance(
    key: Array, rows: Matrix, weights: Array, first: Fit, eps: Array
) -> tuple[Fit, Array]:
    """The best of `first` and the path from these weights, and whether the path came to its end.

    The weights are shares of all rows, of which `eps` are hostile. Those that are missing have gone.
    """
    least, spent = 1 - allowance(eps), jnp.maximum(_SPENT * (allowance(eps) - eps), _ROUNDING)

    def step(state: _Path) -> _Path:
        weights = state.weights
        seen = spectrum(jax.random.fold_in(key, state.steps), rows, weights)
        mass = weights.sum()
        fit = Fit(weights=divide(weights, mass), mean=seen.mean, variance=seen.variance)
        room, scores = mass - least, seen.scores / as_scale(seen.variance)
        better = (fit.variance < _GAIN * state.best.variance) & (room >= -spent)

        # The hostile rows weigh no more than this tail, so they score no more.
        tail = weights - cheapest(scores, weights, mass - eps, rough=True)
        total = as_scale(matmul(tail, scores))

        def progress(rates: Array) -> Array:
            """It reaches 1 where the tail's score has fallen enough, or the allowance is spent."""
            gone = -jnp.expm1(-as_scale(rates) * scores[None])
            score, weight = matmul(gone, jnp.stack([tail * scores, tail], -1)).T
            return jnp.maximum(score / ((1 - _LEFT) * total), weight / as_scale(room))[:, None]

        rate, _ = find_level(progress, jnp.ones(1, rows.dtype), 1, rough=True)
        going = (room > spent) & (seen.variance > 0)
        return _Path(
            weights=weights + tail * jnp.expm1(-as_scale(rate) * scores),
            best=choose(better, fit, state.best),
            steps=state.steps + 1,
            going=going,
        )

    start = _Path(weights=weights, best=first, steps=jnp.int32(0), going=jnp.array(True))
    end = loops.while_loop(lambda state: state.going & (state.steps < MOST_STEPS), step, start)
    return end.best, ~end.going
