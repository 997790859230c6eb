"""The filter on which the bound rests: multiplicative weights against the top variance.

While that variance is far above `sigma^2`, a step takes far more weight from hostile rows than from
honest ones. Sigma is not known, so the filter goes on until it has taken all the weight that it may, and
keeps the weights of least variance on the way. These are steps 1 to 3 of "One mean" in
`docs/guarantees.md`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._filter import Filter, run_filter, start_filter
from jldme._internal.records import choose, record
from jldme._numerics import Matrix, as_scale, divide, matmul
from jldme._robust_mean._spectrum import Spectrum, spectrum
from jldme._weights import cheapest, find_level

# Later weights replace earlier ones only if their variance is below this part of the earlier variance.
_GAIN = 0.9
# Each step halves a large variance, which starts below a power of the rank.
MOST_STEPS = 128
# The allowance counts as spent once what is left of it is below this part of `allowance - eps`, or below
# the second number, which is the rounding of a sum of weights.
_SPENT, _ROUNDING = 0.04, 4e-6


@record
class Fit:
    """`weights` of mass 1, their `mean`, and their top `variance`."""

    weights: Array
    mean: Array
    variance: Array

    @staticmethod
    def of(weights: Array, seen: Spectrum) -> "Fit":
        return Fit(weights=divide(weights, weights.sum()), mean=seen.mean, variance=seen.variance)


def allowance(eps: Array) -> Array:
    """The most weight that the filter may take: `eps + min(eps, 1/2 - eps) / 2`.

    That is below one half, so what is left overlaps the honest rows. Dropping honest rows lowers the
    variance too, so a larger allowance would hand the mean to a minority of hostile copies.
    """
    return eps + jnp.minimum(eps, 0.5 - eps) / 2


def _lowered(weights: Array, scores: Array, eps: Array, room: Array) -> Array:
    """Multiply the weights in the tail by `exp(-rate * score)`.

    The tail is the weight eps that scores highest. The hostile rows weigh no more, so they score no more
    than it. The rate is the least that halves the tail's total score, or takes a weight of `room`.
    """
    tail = weights - cheapest(scores, weights, weights.sum() - eps, rough=True)
    total = as_scale(matmul(tail, scores))

    def progress(rates: Array) -> Array:
        """For each rate, a number that reaches 1 when either goal is met."""
        gone = -jnp.expm1(-as_scale(rates) * scores[None])
        score, weight = matmul(gone, jnp.stack([tail * scores, tail], -1)).T
        return jnp.maximum(score / (total / 2), weight / as_scale(room))[:, None]

    rate, _ = find_level(progress, jnp.ones(1, weights.dtype), 1, rough=True)
    return weights + tail * jnp.expm1(-as_scale(rate) * scores)


def least_variance(
    key: Array, rows: Matrix, weights: Array, first: Fit, eps: Array
) -> tuple[Fit, Array]:
    """The best fit among `first` and the filter's iterates, and whether the filter came to its end.

    The weights are shares of all rows, of which a part `eps` is hostile. What they lack of 1 counts as
    taken already.
    """
    least, spent = 1 - allowance(eps), jnp.maximum(_SPENT * (allowance(eps) - eps), _ROUNDING)

    def score(weights: Array, step: Array) -> Spectrum:
        return spectrum(jax.random.fold_in(key, step), rows, weights)

    def lower_the_tail(state: Filter[Fit], seen: Spectrum) -> tuple[Array, Fit, Array]:
        weights, best, room = state.weights, state.findings, state.weights.sum() - least
        better = (seen.variance < _GAIN * best.variance) & (room >= -spent)
        return (
            _lowered(weights, seen.scores / as_scale(seen.variance), eps, room),
            choose(better, Fit.of(weights, seen), best),
            (room > spent) & (seen.variance > 0),
        )

    end = run_filter(score, lower_the_tail, start_filter(weights, first), MOST_STEPS)
    return end.findings, ~end.going
