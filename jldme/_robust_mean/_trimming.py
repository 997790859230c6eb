"""Trimming: a rule that drops the rows which clearly stand apart, and keeps all others at full weight.

The filter also lowers the weight of the honest rows' tails, which costs accuracy on clean data. Trimming
does not, and it can be applied to rows outside the sample. It is a heuristic, so the trimmed mean is
clipped to a ball around the filtered one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._filter import Filter, run_filter, start_filter
from jldme._internal.records import choose, record, take
from jldme._numerics import Matrix, as_scale, matmul
from jldme._robust_mean._filter import Fit
from jldme._robust_mean._spectrum import COLUMNS, Spectrum, median, spectrum

# Every threshold adds columns to the product that the pass takes with all rows.
MOST_THRESHOLDS = 6
# The edges of a histogram of the scores, as multiples of their median. Scores are squared lengths, so
# over the first edges a length grows by a tenth from one to the next.
_EDGES = np.r_[1.21 ** np.arange(16), 21 * 2.0 ** np.arange(12), 1e5 * 16.0 ** np.arange(5)]
# A bin is a dip if a farther one holds more rows, by so many standard errors of the Poisson counts.
_ERRORS = 3.0
# A row that scores this many times the trace is twice as long as the usual one.
_ATYPICAL = 4.0
# Rows can be trimmed without a dip if they make most of the variance, and score over the first number
# times the median and the second times the trace. The second is for data with few rows, where any long
# row makes most of the top variance.
_REMOTE, _LONG = 64.0, 25.0


@record
class Trimming:
    """Threshold t keeps the rows with `|z sketches[t] - centres[t]|^2 <= limits[t]`."""

    sketches: Array
    centres: Array
    limits: Array

    def keep(self, rows: Matrix) -> Array:
        columns = self.sketches.transpose(1, 0, 2).reshape(rows.shape[1], -1)
        squares = jnp.square(matmul(rows, columns) - self.centres.reshape(1, -1))
        scores = matmul(
            squares, np.repeat(np.eye(MOST_THRESHOLDS, dtype=rows.dtype), COLUMNS, axis=0)
        )
        return (scores <= self.limits[None]).all(-1)


def _limit(scores: Array, kept: Array, spare: Array, trace: Array) -> Array:
    """The edge in the emptiest dip that has a weight of at most `spare` beyond it; else infinity."""
    edges = as_scale(median(scores, kept)) * _EDGES.astype(kept.dtype)
    # A heavy row is one draw, and makes no dip by itself. But a long one is taken for its copies.
    noise = kept * jnp.where(scores > _ATYPICAL * trace, jnp.minimum(kept, 1), kept)
    amounts = jnp.stack([kept, noise, kept * scores])
    tails = matmul(amounts, (scores[:, None] > edges[None]).astype(kept.dtype))
    beyond, _, score_beyond = tails
    # The bin about an edge runs from the edge before it to the edge after it.
    starts = jnp.hstack([amounts.sum(-1, keepdims=True), tails[:, :-1]])
    bins, variances, _ = starts - jnp.pad(tails[:, 1:], ((0, 0), (0, 1)))
    errors = jnp.sqrt(jnp.maximum(variances[:, None] + variances[None], 0))
    dip = jnp.triu(bins[None] - bins[:, None] > _ERRORS * errors).any(-1)
    remote = (
        (_EDGES >= _REMOTE) & (edges >= _LONG * trace) & (score_beyond > matmul(kept, scores) / 2)
    )
    depth = jnp.where((dip | remote) & (beyond <= spare) & (beyond > 0), bins, jnp.inf)
    return jnp.where(depth.min() < jnp.inf, edges[depth.argmin()], jnp.inf)


def find_trimming(
    key: Array, rows: Matrix, kept: Array, fewest: Array, trace: Array
) -> tuple[Trimming, Fit]:
    """The rule, and the fit of the `kept` rows that pass it. They weigh at least `fewest`.

    `kept` holds the rows' weights or 0. `trace` is that of the covariance under the filtered weights.
    """

    def score(kept: Array, step: Array) -> Spectrum:
        return spectrum(jax.random.fold_in(key, step), rows, kept)

    def trim_at_a_dip(state: Filter, seen: Spectrum) -> tuple[Array, tuple[Trimming, Fit], Array]:
        kept, (trimming, _) = state.weights, state.findings
        limit = _limit(seen.scores, kept, kept.sum() - fewest, trace)
        # One more step than there are thresholds gives the fit of the rows that pass them all.
        limit = jnp.where(state.steps < MOST_THRESHOLDS, limit, jnp.inf)
        new = take(Trimming(sketches=seen.sketch, centres=seen.centre, limits=limit), None)
        trimming = choose(
            jnp.arange(MOST_THRESHOLDS, dtype=jnp.int32) == state.steps, new, trimming
        )
        return (
            jnp.where(seen.scores <= limit, kept, 0),
            (trimming, Fit.of(kept, seen)),
            limit < jnp.inf,
        )

    sketches = jnp.zeros((MOST_THRESHOLDS, rows.shape[1], COLUMNS), rows.dtype)
    none = Trimming(sketches=sketches, centres=sketches[:, 0], limits=sketches[:, 0, 0] + jnp.inf)
    no_fit = Fit(weights=kept, mean=sketches[0, :, 0], variance=kept[0])
    start = start_filter(kept, (none, no_fit))
    return run_filter(score, trim_at_a_dip, start, MOST_THRESHOLDS + 1).findings
