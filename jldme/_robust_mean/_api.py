"""`robust_mean`: a fit to a sample, and one pass that applies its cuts to all rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme._alpha import SLACK, out_of_range
from jldme._config import DEFAULT, Config
from jldme._driver.placement import as_working
from jldme._driver.programs import compiled, compiled_briefly
from jldme._driver.sample_fit_pass import Fold, Sample, Sampling, sample_fit_pass
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._internal.records import public_record, record
from jldme._numerics import divide, matmul, norm
from jldme._robust_mean._search import Finding, sample_size, search
from jldme._rows.interface import DeviceRows, Rows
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


def as_majority(alpha: Any) -> tuple[float | Array, float]:
    """Alpha, and a concrete lower bound on it."""
    alpha, _ = checks.as_alpha(alpha, None)
    if not isinstance(alpha, float):
        return alpha, 0.5
    if alpha <= 0.5:
        raise ValueError(
            f"alpha = {alpha:g} is not above one half, so no single mean can be right. Use"
            " jldme.output_list, which lists all that may be."
        )
    return alpha, alpha


def robust_mean(
    key: Array, X: Any, alpha: float | Array, *, config: Config = DEFAULT
) -> RobustMean:
    """One mean within `O(sigma sqrt(1 - alpha))` of the honest one, if the honest rows are a majority.

    Sigma need not be known. The constant grows as alpha nears one half. On clean data the result is
    the plain mean, unless that rests on a tail which looks like an attack.

    Args:
        key, X: As for `output_list`.
        alpha: A lower bound on the honest fraction, in (1/2, 1]. It may be traced, and then all rows
            are searched in place of a sample.
        config: Its `progress` and `vectorize` apply.

    Returns:
        A `RobustMean`, with a `(d,)` mean and `(n,)` weights.

    Raises:
        TypeError, ValueError: For a wrong argument. Under tracing, a wrong value gives NaN and a
            status instead.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.8)
        >>> result = jldme.robust_mean(jax.random.key(0), data.X, alpha=0.8)
        >>> data.error(result.mean) < 0.01, float(result.weights[~data.inlier].sum())
        (True, 0.0)
    """
    alpha, floor = as_majority(alpha)
    key, X = checks.as_key(key), checks.as_data(X, alpha=floor)
    checks.check_config(config)
    wanted = sample_size(len(X), X.shape[1], alpha) if isinstance(alpha, float) else None
    # The size depends on alpha, so it is rounded up, and similar alphas share their programs.
    sampling = Sampling(wanted=wanted, work=X.shape[1], round_up=True)
    arguments = key, X, as_working(alpha, X)
    result = launch(
        _one_mean, *arguments, lockstep=config.vectorize, sampling=sampling, config=config
    )
    checks.raise_for_bad_input(result.status)
    return result


def _one_mean(
    key: Array, X: Rows, alpha: Array, *, sampling: Sampling, config: Config
) -> RobustMean:
    def fit(key: Array, sample: Sample) -> tuple[tuple[Finding, Array], Fold]:
        found = _fit(key, sample.rows, alpha, sample.n)
        return (found, sample.places), Fold(given=(found,), begin=_begin, add_block=_add_block)

    (found, places), totals, kept = sample_fit_pass(
        key, X, fit, sampling=sampling, dtype=alpha.dtype, config=config
    )
    return _end(found, totals, places, kept, alpha)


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
def _fit(key: Array, X: DeviceRows, alpha: Array, n: Array) -> Finding:
    eps = 1 - _honest_rows(alpha, n) / n.astype(X.dtype)
    eps = jnp.maximum(jnp.where(_alpha_status(alpha, n) == Status.SUCCESS, eps, 0), 1 - SLACK)
    return search(key, X, eps, n)


@record
class _Totals:
    """The `sum` and the number of the rows `kept`, and the number that were `usable`."""

    sum: Array
    kept: Array
    usable: Array


def _begin(key: Array, blocks: Array, found: Finding) -> _Totals:
    return _Totals(sum=jnp.zeros_like(found.safe.mean), kept=jnp.int32(0), usable=jnp.int32(0))


def _add_block(
    totals: _Totals, X: DeviceRows, count: Array, found: Finding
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
    """The mean of the kept rows, clipped to the ball around the safe mean."""
    safe, count = found.safe, totals.kept.astype(alpha.dtype)
    line = divide(totals.sum, count) - safe.mean
    share = jnp.where(
        norm(line) <= found.clipping_radius, 1, divide(found.clipping_radius, norm(line))
    )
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
