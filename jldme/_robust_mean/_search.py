"""The search for one mean, on a sample: the warm start, the filter, the cuts and their leash."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal.records import choose, record
from jldme._numerics import Matrix, as_scale, divide, matmul
from jldme._robust_mean._cuts import Cuts, find_cuts
from jldme._robust_mean._filter import Fit, allowance, least_variance
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows
from jldme._search.warm_start import draw_probes, warm_start
from jldme._weights import as_uniform, draw, nearest_unit

# A quarter of the rows are typical honest ones, so all probes miss them with chance exp(-8).
_PROBES = 32
# The sample's hostile share exceeds its margin with chance exp(-this).
_SURPRISE = 9.0
# The margin is at most this part of eps, and of its distance from one half.
_MARGIN = 0.25
# A sample of so many times `d / eps` rows has a mean within half of `sigma sqrt(eps)`.
_ROWS_PER_COLUMN = 4
# Rows beyond so many times `sqrt(rank / eps)` roots of the trace cost are dropped at once.
_HORIZON = 16.0
# The cuts are trusted if they leave at most this multiple of the filter's variance...
_TRUSTED = 1.5
# ...and otherwise may move the filter's mean by this part of `sigma sqrt(eps / alpha)`.
_LEASH = 0.5
# A sample's mean is allowed so many times its expected squared error.
_SAMPLING = 4.0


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
        ball, cuts: Which rows to keep.
        safe: A fit for which the bound holds.
        leash: How far the answer may be from its mean.
        ended: Whether the filter came to its end.
    """

    ball: _Ball
    cuts: Cuts
    safe: Fit
    leash: Array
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
    ball = _Ball(origin=origin, scale=scale, radius=_HORIZON * jnp.sqrt(rank / eps))
    return ball, Fit(weights=weights, mean=0 * origin, variance=jnp.square(root / scale))


def search(key: Array, X: DeviceRows, eps: Array, n: Array) -> Finding:
    """X is a sample of n rows, or all of them and padding. A part `eps > 0` of those n is hostile."""
    size, usable = jnp.minimum(n, len(X)).astype(X.dtype), X.usable.astype(X.dtype)
    sampling = jnp.where(n > len(X), 1 / size, 0)
    eps += jnp.sqrt(3 * _SURPRISE * eps * sampling)
    keys = jax.random.split(key, 2 + _PROBES)
    # Rounding must not add a row to the honest ones.
    budget = divide(usable, jnp.minimum(jnp.round((1 - eps) * size), usable.sum()))
    ball, first = _first_fit(keys[2:], X, budget, eps, jnp.minimum(size, X.shape[1]))

    rows, inside = ball.rows(X)
    inside, fewest = inside.astype(X.dtype), (1 - allowance(eps)) * size
    robust, ended = least_variance(keys[0], rows, inside / size, first, eps)
    lengths = X.distances((ball.origin + ball.scale * robust.mean)[None])[:, 0] / ball.scale
    trace = matmul(robust.weights, jnp.square(jnp.where(robust.weights > 0, lengths, 0)))
    cuts, plain = find_cuts(keys[1], rows, inside, fewest, trace)
    trusted = (plain.variance <= _TRUSTED * robust.variance) & (inside.sum() >= fewest)
    safe = choose(trusted, plain, robust)

    # Two weightings of honest rows differ by chance too, as do a sample and all rows.
    chance = jnp.square(plain.weights - safe.weights).sum() + _SAMPLING * sampling
    leash = jnp.sqrt(_LEASH**2 * robust.variance * eps / (1 - eps) + trace * chance)
    return Finding(ball=ball, cuts=cuts, safe=safe, leash=leash, ended=ended)
