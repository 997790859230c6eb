"""The search for one mean, on a sample. "One mean" in `docs/guarantees.md` has the argument.

1. The rows nearest to the paper's warm start give an origin and a scale. Very remote rows are dropped.
2. The filter finds weights of low variance. Their mean is within `O(sigma sqrt(eps))` of the honest one.
3. Trimming gives a second mean, which is more accurate on most data but has no bound of its own.

The answer is the mean of all rows that trimming keeps, clipped to a ball around a mean that has the
bound.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import choose, record
from jldme._numerics import Matrix, as_scale, divide, matmul, norm
from jldme._random import as_uniform
from jldme._robust_mean._filter import Fit, allowance, least_variance
from jldme._robust_mean._trimming import Trimming, find_trimming
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows
from jldme._search.warm_start import draw_probes, warm_start
from jldme._weights import draw, nearest_unit

# A quarter of the rows are typical honest ones, so all probes miss them with chance exp(-8).
_PROBES = 32
# By Chernoff's bound, the hostile share of m sampled rows exceeds `eps + sqrt(3 c eps / m)` with chance
# `exp(-c)`. This is c.
_SURPRISE = 9.0
# The sample is so large that this margin is at most this part of eps, and of `1/2 - eps`.
_MARGIN = 0.25
# A sample of so many times `d / eps` rows has a mean within half of `sigma sqrt(eps)`.
_ROWS_PER_COLUMN = 4
# Rows beyond so many times `sqrt(rank / eps)` roots of the trace cost are dropped at once.
_REMOTE = 16.0
# If the rows that trimming keeps have at most this multiple of the filter's variance, then their mean
# has the bound too.
_TRUSTED = 1.5
# Near one half, dropping honest rows could explain any variance. It is believed up to this factor.
_MOST_SHRUNK = 3.0
# The clipping radius is this part of `sqrt(variance eps / (1 - eps))`, and an allowance for chance.
_CLIPPING = 0.5
# That allowance counts the expected square of any single draw so many times.
_CHANCE = 4.0
# And it lets one row have this multiple of the filter's variance, which is an estimate from below.
_HEAVY = 2.0


def sample_size(n: int, d: int, alpha: float) -> int | None:
    """How many rows the filter wants; `None` for all."""
    eps = 1 - alpha
    if eps * n < 1:
        return None
    gap = _MARGIN * min(eps, 0.5 - eps)
    return math.ceil(max(_ROWS_PER_COLUMN * d / eps, 3 * _SURPRISE * eps / gap**2))


@record
class _Ball:
    """Rows are taken about an `origin` and over a `scale`, and count up to a `radius` at that scale."""

    origin: Array
    scale: Array
    radius: Array

    def rows(self, X: DeviceRows) -> tuple[Matrix, Array]:
        """The rows, which are zero outside, and which are inside."""
        inside = X.within(self.origin, self.scale, self.radius)
        return X.about(self.origin, self.scale, inside), inside


@record
class Finding:
    """What the sample shows.

    Attributes:
        ball, trimming: Which rows to keep.
        safe: A fit for which the bound holds.
        clipping_radius: How far the answer may be from its mean.
        ended: Whether the filter came to its end.
    """

    ball: _Ball
    trimming: Trimming
    safe: Fit
    clipping_radius: Array
    ended: Array


def _best_probe(keys: Array, X: DeviceRows, budget: Array) -> Array:
    """The paper's warm start: a random row whose trace cost is about the least."""
    if not X.matrix_free:
        rows = cast(Dense, X).values
        return warm_start(rows, budget, draw_probes(keys, rows, budget)).probe
    # One sweep over the nonzeros measures all probes, so bounds would save nothing.
    probes = X.take(draw(budget, as_uniform(keys, X.dtype)))
    roots = jax.lax.map(lambda lengths: nearest_unit(lengths, budget)[1], X.distances(probes).T)
    return probes[roots.argmin()]


def _first_fit(
    keys: Array, X: DeviceRows, budget: Array, eps: Array, rank: Array
) -> tuple[_Ball, Fit]:
    """The rows nearest to the warm start. Their trace cost sets the scale, and bounds their variance.

    They are no more than the honest rows, so no row is among them that is farther than all of those.
    """
    probe = _best_probe(keys, X, budget)
    weights, root = nearest_unit(X.distances(probe[None])[:, 0], budget)
    weights, scale = divide(weights, weights.sum()), as_scale(root)
    origin = probe + scale * matmul(weights, X.about(probe, scale, weights > 0))
    ball = _Ball(origin=origin, scale=scale, radius=_REMOTE * jnp.sqrt(rank / eps))
    return ball, Fit(weights=weights, mean=0 * origin, variance=jnp.square(root / scale))


def _excess(filtered: Fit, trimmed: Fit, squares: Array, eps: Array) -> Array:
    """The trimmed fit's top variance over the filter's, less what that gains by dropping honest rows.

    Hostile copies have no variance. So beside them the filter can shrink the whole covariance, by up to
    the ratio of the honest shares before and after. That shows in the rest of the trace, which an attack
    along the top direction leaves as it is. `squares` are the rows' distances from the filtered mean.
    """
    gap = jnp.square(trimmed.mean - filtered.mean).sum()
    before = matmul(trimmed.weights, squares) - gap - trimmed.variance
    after = matmul(filtered.weights, squares) - filtered.variance
    most = (1 - eps) * (1 - allowance(eps)) / as_scale(1 - eps - allowance(eps))
    return (
        trimmed.variance
        / as_scale(filtered.variance)
        / jnp.clip(before / as_scale(after), 1, jnp.minimum(most, _MOST_SHRUNK))
    )


def _clipping_radius(
    filtered: Fit, trimmed: Fit, eps: Array, *, shares: Array, trace: Array
) -> Array:
    """The error that the bound allows, and in squares what chance adds to the gap between the means.

    For independent rows with this `trace`, the means under weights v and w differ by `trace |v - w|^2`
    in expected square. But an honest row with a large share lies within `sigma / sqrt(share)`.
    A sum of many such terms stays near its expectation, so only the largest gets a margin.
    """
    squares = jnp.minimum(trace, _HEAVY * filtered.variance / as_scale(shares))
    terms = jnp.square(trimmed.weights - filtered.weights) * squares
    chance = terms.sum() + (_CHANCE - 1) * terms.max()
    return jnp.sqrt(_CLIPPING**2 * filtered.variance * eps / (1 - eps) + chance)


def search(key: Array, X: DeviceRows, eps: Array, n: Array) -> Finding:
    """X is a sample of n rows, or all of them and padding. A part `eps > 0` of those n is hostile."""
    keys = jax.random.split(key, 2 + _PROBES)
    size, usable = jnp.minimum(n, len(X)).astype(X.dtype), X.weigh(X.usable)
    sampling = jnp.where(n > len(X), 1 / size, 0)
    eps += jnp.sqrt(3 * _SURPRISE * eps * sampling)

    # 1. A unit of budget is as many rows as are honest. Rounding must not add one to them.
    honest = jnp.round((1 - eps) * size) if X.weights is None else (1 - eps) * size
    budget = divide(usable, jnp.minimum(honest, usable.sum()))
    ball, first = _first_fit(keys[2:], X, budget, eps, jnp.minimum(size, X.shape[1]))
    rows, inside = ball.rows(X)
    inside = X.weigh(inside)

    # 2. The filter, and the trace of the covariance under its weights.
    filtered, ended = least_variance(keys[0], rows, inside / size, first, eps)
    lengths = X.distances((ball.origin + ball.scale * filtered.mean)[None])[:, 0] / ball.scale
    squares = jnp.square(jnp.where(inside > 0, lengths, 0))
    trace = matmul(filtered.weights, squares)

    # 3. Trimming, which may drop no more rows than the filter may.
    fewest = (1 - allowance(eps)) * size
    trimming, trimmed = find_trimming(keys[1], rows, inside, fewest, trace)

    # 4. How far the answer may go from a mean that has the bound, towards the trimmed one.
    excess = _excess(filtered, trimmed, squares, eps)
    trusted = (excess <= _TRUSTED) & (inside.sum() >= fewest)
    radius = _clipping_radius(filtered, trimmed, eps, shares=inside / size, trace=trace)
    # At this part of the way the variance has about doubled. So a farther attack moves the answer less.
    part = 1 / jnp.maximum(excess - 1, 1)
    moved = jnp.minimum(radius, part * norm(trimmed.mean - filtered.mean))
    # The pass also adds the rows that the sample has missed.
    radius = jnp.hypot(jnp.where(trusted, radius, moved), jnp.sqrt(_CHANCE * sampling * trace))
    safe = choose(trusted, trimmed, filtered)
    return Finding(ball=ball, trimming=trimming, safe=safe, clipping_radius=radius, ended=ended)
