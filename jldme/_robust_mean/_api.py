"""`robust_mean`: a fit to a sample, and one pass that trims all rows alike."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, honest_weight, out_of_range
from jldme._config import DEFAULT, Config
from jldme._driver.padding import padded_size
from jldme._driver.placement import as_working
from jldme._driver.programs import compiled, compiled_briefly
from jldme._driver.sample_fit_pass import Fold, Sample, Sampling, sample_fit_pass
from jldme._driver.streamed import all_rows, first_rows, with_weights
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._inputs.sparse import check_filter_fits
from jldme._inputs.weights import with_status
from jldme._internal.records import public_record, record
from jldme._numerics import divide, matmul, norm
from jldme._robust_mean import _gram as gram
from jldme._robust_mean._search import Finding, sample_size, search
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows, Rows
from jldme._status import Status, first_failure


@public_record
class RobustMean:
    """One mean. After bad input under tracing it is NaN, and the weights are 0.

    Attributes:
        mean: `(d,)`, or a tree like one row.
        weights: `(n,)`, non-negative and of sum 1. The mean is the rows' average under them, so they
            include any weights that were passed. Rows that are not usable have none.
        status: 0, or a `Status` code.
    """

    mean: Array
    weights: Array
    status: Array


def as_majority(alpha: Any) -> tuple[float | Array, float]:
    """Alpha, and a concrete lower bound on it."""
    alpha, _ = checks.as_alpha(checks.from_below(alpha), None)
    if not isinstance(alpha, float):
        return alpha, 0.5
    if alpha <= 0.5:
        raise ValueError(
            f"alpha = {alpha:g} is not above one half, so no single mean can be right. Use"
            " jldme.output_list, which lists all that may be."
        )
    return alpha, alpha


def robust_mean(
    key: Array, X: Any, alpha: float | Array, *, weights: Any = None, config: Config = DEFAULT
) -> RobustMean:
    """One mean within `O(sigma sqrt(1 - alpha))` of the honest one, if the honest rows are a majority.

    Sigma need not be known. The constant grows as alpha nears one half. On many clean rows the result is
    the plain mean, unless that rests on a tail which looks like an attack. Among few rows, chance alone
    makes such tails: `[1, 2, 3, 4, 5]` at alpha 0.6 can give 3.5, since any three of them may be the
    honest ones. The bound still holds.

    Args:
        key, X, weights: As for `output_list`.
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
    key, X = checks.as_key(key), checks.as_data(X, alpha=floor, weights=weights)
    checks.check_config(config)
    check_filter_fits(X)
    wanted = sample_size(len(X), X.shape[1], alpha) if isinstance(alpha, float) else None
    arguments = key, X, as_working(alpha, X)
    if not X.matrix_free and gram.pays(padded_size(*X.shape), X.shape[1]):
        result = launch(_by_gram_matrix, *arguments, lockstep=config.vectorize, config=config)
    else:
        # The size depends on alpha, so it is rounded up, and similar alphas share their programs.
        sampling = Sampling(wanted=wanted, work=X.shape[1], round_up=True)
        result = launch(
            _one_mean, *arguments, lockstep=config.vectorize, sampling=sampling, config=config
        )
    result = with_status(result, X.weights)
    checks.raise_for_bad_input(result.status)
    return result


def _by_gram_matrix(key: Array, X: Rows, alpha: Array, *, config: Config) -> RobustMean:
    """Few wide rows get their weights in coordinates of their span, and are then averaged."""
    rows, n = all_rows(X, alpha.dtype), np.int32(len(X))
    coordinates = with_weights(first_rows(_coordinates(rows, alpha, n), len(X)), X.weights)
    sampling = Sampling(wanted=None, work=X.shape[1])
    found = _one_mean(key, coordinates, alpha, sampling=sampling, config=config)
    return dataclasses.replace(found, mean=compiled(gram.average)(rows.values, found.weights))


@compiled
def _coordinates(X: Dense, alpha: Array, n: Array) -> Array:
    honest = (1 - _hostile_share(alpha, n, X.weights is not None)) * n.astype(X.dtype)
    return gram.coordinates(X, honest, width=padded_size(*X.shape))


def _one_mean(
    key: Array, X: Rows, alpha: Array, *, sampling: Sampling, config: Config
) -> RobustMean:
    def fit(key: Array, sample: Sample) -> tuple[tuple[Finding, Array], Fold]:
        found = _fit(key, sample.rows, alpha, sample.n)
        return (found, sample.places), Fold(given=(found,), begin=_begin, add_block=_add_block)

    (found, places), totals, kept = sample_fit_pass(
        key, X, fit, sampling=sampling, dtype=alpha.dtype, config=config
    )
    return _end(found, totals, places, kept, alpha, weighted=X.weights is not None)


def _honest_weight(alpha: Array, n: Array, weighted: bool) -> Array:
    """The least that the honest rows weigh. Without weights that is a whole number, and a majority."""
    least = honest_weight(alpha, n, weighted)
    return least if weighted else jnp.maximum(jnp.ceil(least), (n // 2 + 1).astype(alpha.dtype))


def _alpha_status(alpha: Array, n: Array, weighted: bool = False) -> Array:
    # Among millions of rows, a lead of one is lost in the rounding of a budget.
    too_close = 2 * _honest_weight(alpha, n, weighted) * SLACK**2 <= n.astype(alpha.dtype)
    return first_failure(
        (out_of_range(alpha), Status.BAD_ALPHA),
        ((alpha <= 0.5) | too_close, Status.NO_MAJORITY),
    )


def _hostile_share(alpha: Array, n: Array, weighted: bool) -> Array:
    """A positive eps, which is harmless after a bad alpha."""
    eps = 1 - _honest_weight(alpha, n, weighted) / n.astype(alpha.dtype)
    fine = _alpha_status(alpha, n, weighted) == Status.SUCCESS
    return jnp.maximum(jnp.where(fine, eps, 0), 1 - SLACK)


@compiled
def _fit(key: Array, X: DeviceRows, alpha: Array, n: Array) -> Finding:
    return search(key, X, _hostile_share(alpha, n, X.weights is not None), n)


@record
class _Totals:
    """The `sum` and the weight of the rows `kept`, and the weight of those that were `usable`."""

    sum: Array
    kept: Array
    usable: Array


def _begin(key: Array, blocks: Array, zero: Array, found: Finding) -> _Totals:
    return _Totals(sum=jnp.zeros_like(found.safe.mean), kept=zero, usable=zero)


def _add_block(
    totals: _Totals, X: DeviceRows, count: Array, found: Finding
) -> tuple[_Totals, Array]:
    rows, inside = found.ball.rows(X)
    kept = inside & found.trimming.keep(rows)
    return _Totals(
        sum=totals.sum + matmul(X.weigh(kept), rows),
        kept=totals.kept + X.weight_of(kept),
        usable=totals.usable + X.weight_of(X.usable),
    ), X.weigh(kept)


@compiled_briefly
def _end(
    found: Finding, totals: _Totals, places: Array, kept: Array, alpha: Array, *, weighted: bool
) -> RobustMean:
    """The mean of the kept rows, clipped to the ball around the safe mean."""
    safe, count = found.safe, totals.kept.astype(alpha.dtype)
    line = divide(totals.sum, count) - safe.mean
    share = jnp.where(
        norm(line) <= found.clipping_radius, 1, divide(found.clipping_radius, norm(line))
    )
    share = jnp.where(count > 0, share, 0)
    weights = (kept * divide(share, count)).at[places].add((1 - share) * safe.weights)
    n = jnp.int32(len(kept))
    too_few = totals.usable.astype(alpha.dtype) < honest_weight(alpha, n, weighted)
    fault = _alpha_status(alpha, n, weighted)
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
