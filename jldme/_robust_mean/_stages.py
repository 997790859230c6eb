"""The way of the data to one mean: a sample, the filter and the cuts on it, and one pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, out_of_range
from jldme._config import Config
from jldme._driver.padding import cut
from jldme._driver.programs import compile_ahead, compiled, compiled_briefly
from jldme._driver.streamed import streamed
from jldme._internal.records import public_record, record
from jldme._numerics import divide, matmul, norm
from jldme._robust_mean._search import Finding, search
from jldme._rows.interface import DeviceRows, Rows
from jldme._search.sample import sample_places
from jldme._status import Status, first_failure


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
        found, totals = _search(key, streamed(X).sample(places, dtype), alpha, n)
        step, progress = functools.partial(_add_block, found), config.progress
        totals, kept = streamed(X).fold(step, totals, cut(X, progress=progress), dtype)
        return _end(found, totals, places, kept, alpha)

    compile_ahead(way_of_the_data, key, X)
    return way_of_the_data(key, X)


@compiled_briefly
def _draw(key: Array, n: Array, *, size: int) -> tuple[Array, Array]:
    sample_key, key = jax.random.split(key)
    return sample_places(sample_key, n, size), key


def _honest_rows(alpha: Array, n: Array) -> Array:
    """The fewest honest rows that n rows can have. They come in whole numbers, and are a majority."""
    fewest = jnp.ceil(alpha * n.astype(alpha.dtype) * SLACK)
    return jnp.maximum(fewest, (n // 2 + 1).astype(alpha.dtype))


def _alpha_status(alpha: Array, n: Array) -> Array:
    # Among millions of rows, a lead of one is lost in the rounding of a budget.
    too_close = 2 * _honest_rows(alpha, n) * SLACK**2 <= n.astype(alpha.dtype)
    return first_failure(
        (out_of_range(alpha), Status.BAD_ALPHA),
        ((alpha <= 0.5) | too_close, Status.NO_MAJORITY),
    )


@compiled
def _search(key: Array, X: DeviceRows, alpha: Array, n: Array) -> tuple[Finding, _Totals]:
    eps = 1 - _honest_rows(alpha, n) / n.astype(X.dtype)
    eps = jnp.maximum(jnp.where(_alpha_status(alpha, n) == Status.SUCCESS, eps, 0), 1 - SLACK)
    found = search(key, X, eps, n)
    return found, _Totals(sum=0 * found.safe.mean, kept=jnp.int32(0), usable=jnp.int32(0))


@compiled
def _add_block(
    found: Finding, totals: _Totals, X: DeviceRows, count: Array
) -> tuple[_Totals, Array]:
    rows, inside = found.ball.rows(X)
    kept = inside & found.cuts.keep(rows)
    return _Totals(
        sum=totals.sum + matmul(kept.astype(X.dtype), rows),
        kept=totals.kept + kept.sum(dtype=jnp.int32),
        usable=totals.usable + X.usable.sum(dtype=jnp.int32),
    ), kept


@compiled_briefly
def _end(found: Finding, totals: _Totals, places: Array, kept: Array, alpha: Array) -> RobustMean:
    """The mean of the kept rows, drawn towards the safe one until it is within the leash."""
    safe, count = found.safe, totals.kept.astype(alpha.dtype)
    line = divide(totals.sum, count) - safe.mean
    share = jnp.where(norm(line) <= found.leash, 1, divide(found.leash, norm(line)))
    share = jnp.where(count > 0, share, 0)
    weights = jnp.where(kept, divide(share, count), 0).at[places].add((1 - share) * safe.weights)
    too_few = totals.usable.astype(alpha.dtype) < alpha * len(kept) * SLACK
    fault = _alpha_status(alpha, jnp.int32(len(kept)))
    fine = (fault == Status.SUCCESS) & ~too_few
    mean = found.ball.origin + found.ball.scale * (safe.mean + share * line)
    return RobustMean(
        mean=jnp.where(fine, mean, jnp.nan),
        weights=jnp.where(fine, weights, 0),
        status=first_failure(
            (fault != Status.SUCCESS, fault),
            (too_few, Status.TOO_FEW_ROWS),
            (~found.ended, Status.ITERATION_LIMIT),
        ),
    )
