"""The way of the data to one mean: a sample, the filter and the cuts on it, and one pass."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._config import Config
from jldme._internal.blocks import cut, fold
from jldme._internal.inputs import LARGEST_ALPHA
from jldme._internal.programs import compile_ahead, compiled, compiled_briefly
from jldme._internal.records import choose, public_record, record
from jldme._internal.rows import Rows, fetch, padded_size
from jldme._numerics import as_scale, divide, matmul, norm, usable_rows, weighted_mean
from jldme._robust_mean._cuts import Cuts, find_cuts
from jldme._robust_mean._filter import Fit, allowance, least_variance
from jldme._status import Status, first_failure
from jldme.stages._parts import Problem
from jldme.stages._plan import SLACK, Plan
from jldme.stages._sample import sample_places
from jldme.stages._warm_start import draw_probes, warm_start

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


@public_record
class RobustMean:
    """One mean. After bad input under tracing it is NaN, and the weights are 0.

    Attributes:
        mean: `(d,)`, or a tree like one row.
        weights: `(n,)`, non-negative and of sum 1. The mean is the rows' average under them. Rows
            that are not usable have none.
        status: 0, or a `Status` code.
    """

    mean: Array
    weights: Array
    status: Array


def sample_size(n: int, d: int, alpha: float | None) -> int:
    """How many rows the filter gets, padding included. A traced alpha, or `None`, may need all."""
    eps = 0.0 if alpha is None else 1 - alpha
    if eps * n < 1:
        return padded_size(n, d)
    gap = _MARGIN * min(eps, 0.5 - eps)
    wanted = max(_ROWS_PER_COLUMN * d / eps, 3 * _SURPRISE * eps / gap**2)
    return padded_size(min(math.ceil(wanted), n), d)


@record
class _Ball:
    """Rows are taken about an `origin` and over a `scale`, and count up to a `radius` at that scale."""

    origin: Array
    scale: Array
    radius: Array

    def rows(self, X: Array) -> tuple[Array, Array]:
        """The rows, which are zero outside, and which are inside."""
        rows = (X - self.origin[None]) * (1 / self.scale)
        inside = usable_rows(X) & (jnp.square(rows).sum(-1) <= self.radius**2)
        return jnp.where(inside[:, None], rows, 0), inside


@record
class _Finding:
    """What the sample shows.

    Attributes:
        ball, cuts: Which rows to keep.
        safe: A fit for which the bound holds.
        leash: How far the answer may be from its mean.
        status: What went wrong.
    """

    ball: _Ball
    cuts: Cuts
    safe: Fit
    leash: Array
    status: Array


@record
class _Totals:
    """The `sum` and the number of the rows `kept`, and the number that were `usable`."""

    sum: Array
    kept: Array
    usable: Array


def robust_mean(key: Array, X: Rows, alpha: Array, *, size: int, config: Config) -> RobustMean:
    def way_of_the_data(key: Array, X: Rows) -> RobustMean:
        n, dtype = np.int32(len(X)), alpha.dtype
        places, key = _draw(key, n, size=size)
        found, totals = _search(key, fetch(X, places, dtype), alpha, n)
        step, progress = functools.partial(_add_block, found), config.progress
        totals, kept = fold(step, totals, X, cut(X), dtype=dtype, least=1, progress=progress)
        if isinstance(X, jax.ShapeDtypeStruct):
            kept = jax.ShapeDtypeStruct(X.shape[:1], bool)
        return _end(found, totals, places, kept, alpha)

    compile_ahead(way_of_the_data, key, X)
    return way_of_the_data(key, X)


@compiled_briefly
def _draw(key: Array, n: Array, *, size: int) -> tuple[Array, Array]:
    sample_key, key = jax.random.split(key)
    return sample_places(sample_key, n, size), key


def _first_fit(keys: Array, X: Array, budget: Array, eps: Array, rank: Array) -> tuple[_Ball, Fit]:
    """The paper's warm start. Its trace cost sets the scale, and stands in for its top variance."""
    plan = Plan(Config(), 1, X.shape[1], even=False)
    problem = Problem(X=X, budget=budget, rank=rank, guess=rank, plan=plan)
    start = warm_start(problem, draw_probes(keys, X, budget))
    origin, radius = weighted_mean(X, start.weights), _HORIZON * jnp.sqrt(rank / eps)
    ball = _Ball(origin=origin, scale=as_scale(start.root), radius=radius)
    weights, variance = (
        divide(start.weights, start.weights.sum()),
        jnp.square(start.root / ball.scale),
    )
    return ball, Fit(weights=weights, mean=0 * origin, variance=variance)


@compiled
def _search(key: Array, X: Array, alpha: Array, n: Array) -> tuple[_Finding, _Totals]:
    status = first_failure(
        (~((alpha > 0) & (alpha <= LARGEST_ALPHA)), Status.BAD_ALPHA),
        (alpha <= 0.5, Status.NO_MAJORITY),
    )
    size, sampled, usable = jnp.minimum(n, len(X)).astype(X.dtype), n > len(X), usable_rows(X)
    eps = jnp.maximum(jnp.where(status == Status.SUCCESS, 1 - alpha, 0), 1 - SLACK)
    eps += jnp.where(sampled, jnp.sqrt(3 * _SURPRISE * eps / size), 0)
    keys = jax.random.split(key, 2 + _PROBES)
    budget = divide(
        usable.astype(X.dtype), jnp.minimum((1 - eps) * size, usable.sum().astype(X.dtype))
    )
    ball, first = _first_fit(keys[2:], X, budget, eps, jnp.minimum(size, X.shape[1]))

    rows, inside = ball.rows(X)
    inside = inside.astype(X.dtype)
    robust, ended = least_variance(keys[0], rows, inside / size, first, eps)
    fewest = (1 - allowance(eps)) * size
    trace = matmul(robust.weights, jnp.square(rows - robust.mean[None]).sum(-1))
    cuts, plain = find_cuts(keys[1], rows, inside, fewest, trace)
    trusted = (plain.variance <= _TRUSTED * robust.variance) & (inside.sum() >= fewest)
    safe = choose(trusted, plain, robust)

    # Two weightings of honest rows differ by chance too, as do a sample and all rows.
    chance = jnp.square(plain.weights - safe.weights).sum() + jnp.where(
        sampled, _SAMPLING / size, 0
    )
    leash = jnp.sqrt(_LEASH**2 * robust.variance * eps / (1 - eps) + trace * chance)
    status = first_failure((status != Status.SUCCESS, status), (~ended, Status.ITERATION_LIMIT))
    found = _Finding(ball=ball, cuts=cuts, safe=safe, leash=leash, status=status)
    return found, _Totals(sum=0 * safe.mean, kept=jnp.int32(0), usable=jnp.int32(0))


@compiled
def _add_block(found: _Finding, totals: _Totals, X: Array, count: Array) -> tuple[_Totals, Array]:
    rows, inside = found.ball.rows(X)
    kept = inside & found.cuts.keep(rows)
    return _Totals(
        sum=totals.sum + matmul(kept.astype(X.dtype), rows),
        kept=totals.kept + kept.sum(dtype=jnp.int32),
        usable=totals.usable + usable_rows(X).sum(dtype=jnp.int32),
    ), kept


@compiled_briefly
def _end(found: _Finding, totals: _Totals, places: Array, kept: Array, alpha: Array) -> RobustMean:
    """The mean of the kept rows, drawn towards the safe one until it is within the leash."""
    safe, count = found.safe, totals.kept.astype(alpha.dtype)
    line = divide(totals.sum, count) - safe.mean
    share = jnp.where(norm(line) <= found.leash, 1, divide(found.leash, norm(line)))
    share = jnp.where(count > 0, share, 0)
    weights = jnp.where(kept, divide(share, count), 0).at[places].add((1 - share) * safe.weights)
    too_few = totals.usable.astype(alpha.dtype) < alpha * len(kept) * SLACK
    ran = (found.status == Status.SUCCESS) | (found.status == Status.ITERATION_LIMIT)
    status = first_failure((ran & too_few, Status.TOO_FEW_ROWS), (True, found.status))
    mean = found.ball.origin + found.ball.scale * (safe.mean + share * line)
    return RobustMean(
        mean=jnp.where(ran & ~too_few, mean, jnp.nan),
        weights=jnp.where(ran & ~too_few, weights, 0),
        status=status,
    )
