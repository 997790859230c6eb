"""The search for one mean, on a sample: the warm start, the filter, the cuts and their leash."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jldme._config import Config
from jldme._driver.placement import padded_size
from jldme._internal.records import choose, record
from jldme._numerics import as_scale, distances, divide, matmul, usable_rows
from jldme._robust_mean._cuts import Cuts, find_cuts
from jldme._robust_mean._filter import Fit, allowance, least_variance
from jldme._rows.sparse import Offsets, Sparse
from jldme._search.parts import Problem
from jldme._search.plan import Plan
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


def sample_size(n: int, d: int, alpha: float | None) -> int:
    """How many rows the filter gets, padding included. A traced alpha, or `None`, may need all."""
    eps = 0.0 if alpha is None else 1 - alpha
    if eps * n < 1:
        return padded_size(n, d)
    gap = _MARGIN * min(eps, 0.5 - eps)
    wanted = max(_ROWS_PER_COLUMN * d / eps, 3 * _SURPRISE * eps / gap**2)
    return padded_size(min(math.ceil(wanted), n), d)


def _offsets(X: Array | Sparse, kept: Array, origin: Array, scale: Array) -> Array | Offsets:
    """`(x - origin) / scale` for the rows that are kept, and zero for the others."""
    if isinstance(X, Sparse):
        return Offsets.of(X, jnp.where(kept, 0, -1).astype(jnp.int32), origin[None], scale[None])
    return jnp.where(kept[:, None], (X - origin[None]) * (1 / scale), 0)


@record
class _Ball:
    """Rows are taken about an `origin` and over a `scale`, and count up to a `radius` at that scale."""

    origin: Array
    scale: Array
    radius: Array

    def rows(self, X: Array | Sparse) -> tuple[Array | Offsets, Array]:
        """The rows, which are zero outside, and which are inside."""
        if isinstance(X, Sparse):
            inside = X.distances(self.origin[None])[:, 0] / self.scale <= self.radius
        else:
            squares = jnp.square((X - self.origin[None]) * (1 / self.scale)).sum(-1)
            inside = usable_rows(X) & (squares <= self.radius**2)
        return _offsets(X, inside, self.origin, self.scale), inside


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


def _best_probe(keys: Array, X: Array | Sparse, budget: Array, rank: Array) -> Array:
    """The paper's warm start: a random row whose trace cost is about the least."""
    if not isinstance(X, Sparse):
        plan = Plan(Config(), 1, X.shape[1], even=False)
        problem = Problem(X=X, budget=budget, rank=rank, guess=rank, plan=plan)
        return warm_start(problem, draw_probes(keys, X, budget)).probe

    # One sweep measures all probes, so none needs a bound.
    probes = X.dense(draw(budget, as_uniform(keys, X.dtype)))
    roots = jax.lax.map(lambda lengths: nearest_unit(lengths, budget)[1], X.distances(probes).T)
    return probes[roots.argmin()]


def _first_fit(keys: Array, X: Any, budget: Array, eps: Array, rank: Array) -> tuple[_Ball, Fit]:
    """The rows nearest to the warm start. Their trace cost sets the scale, and bounds their variance.

    They are no more than the honest rows, so no row is among them that is farther than all of those.
    """
    probe = _best_probe(keys, X, budget, rank)
    weights, root = nearest_unit(distances(X, probe[None])[:, 0], budget)
    weights, scale = divide(weights, weights.sum()), as_scale(root)
    origin = probe + scale * matmul(weights, _offsets(X, weights > 0, probe, scale))
    ball = _Ball(origin=origin, scale=scale, radius=_HORIZON * jnp.sqrt(rank / eps))
    return ball, Fit(weights=weights, mean=0 * origin, variance=jnp.square(root / scale))


def _squared_distances(rows: Array | Offsets, point: Array) -> Array:
    if isinstance(rows, Offsets):
        return rows.squared_distances(point)
    return jnp.square(rows - point[None]).sum(-1)


def search(key: Array, X: Array | Sparse, eps: Array, n: Array) -> Finding:
    """X is a sample of n rows, or all of them and padding. A part `eps > 0` of those n is hostile."""
    size, usable = jnp.minimum(n, len(X)).astype(X.dtype), usable_rows(X).astype(X.dtype)
    sampling = jnp.where(n > len(X), 1 / size, 0)
    eps += jnp.sqrt(3 * _SURPRISE * eps * sampling)
    keys = jax.random.split(key, 2 + _PROBES)
    # Rounding must not add a row to the honest ones.
    budget = divide(usable, jnp.minimum(jnp.round((1 - eps) * size), usable.sum()))
    ball, first = _first_fit(keys[2:], X, budget, eps, jnp.minimum(size, X.shape[1]))

    rows, inside = ball.rows(X)
    inside, fewest = inside.astype(X.dtype), (1 - allowance(eps)) * size
    robust, ended = least_variance(keys[0], rows, inside / size, first, eps)
    trace = matmul(robust.weights, _squared_distances(rows, robust.mean))
    cuts, plain = find_cuts(keys[1], rows, inside, fewest, trace)
    trusted = (plain.variance <= _TRUSTED * robust.variance) & (inside.sum() >= fewest)
    safe = choose(trusted, plain, robust)

    # Two weightings of honest rows differ by chance too, as do a sample and all rows.
    chance = jnp.square(plain.weights - safe.weights).sum() + _SAMPLING * sampling
    leash = jnp.sqrt(_LEASH**2 * robust.variance * eps / (1 - eps) + trace * chance)
    return Finding(ball=ball, cuts=cuts, safe=safe, leash=leash, ended=ended)
