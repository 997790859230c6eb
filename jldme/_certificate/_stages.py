"""A certificate for dense rows: two samples, one pass, and the radius.

The first sample, the *pilot*, chooses the metric and the entries to certify. Any choice keeps the claim
true. The second is the references, which must be independent of that choice.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, alpha_faults, honest_weight
from jldme._certificate._cells import THRESHOLDS, Centres, Holdings, holdings, label, share_out
from jldme._certificate._isolation import (
    Metric,
    References,
    all_references,
    drawn_references,
    fit_metric,
    isolation,
)
from jldme._certificate._radius import best_sublist, least_radius
from jldme._config import Config
from jldme._driver.programs import compiled, compiled_briefly
from jldme._driver.sample_fit_pass import Fold, Sample, Sampling, sample_fit_pass
from jldme._internal.records import choose, public_record, record
from jldme._numerics import as_scale, gaussian, norm, usable_rows
from jldme._rows.dense import Dense
from jldme._rows.interface import Rows
from jldme._status import Status, first_failure

# A list depends on its key's `split`. Folding this in gives other draws, even from the same key.
_STREAM = 0x63657274
# A reference is work for every other row, so it counts as at least so many values of work.
_REFERENCE_WORK = 256
# An entry accounts for rows up to this squared distance in the metric. Its own average at most 1.
_ACCOUNTED = 16.0


@public_record
class Certificate:
    """Every plausible set has its mean within `radius` of some entry.

    Attributes:
        radius: In the units of X. It is infinite if nothing can be claimed, or `status` is not 0.
        unaccounted: `(n,)`, the rows that are far from every entry at this sigma, or not usable.
        isolation: `(n,)`, each row's distance from `alpha n` others, as a score that averages at
            most 1 over a plausible set. Unaccounted rows with a low score are what the list lacks,
            and those with a high one do no harm. It is infinite for a row that is not usable.
        status: 0, or a `Status` code. `NO_PLAUSIBLE_SET` says that sigma or alpha is wrong.
    """

    radius: Array
    unaccounted: Array
    isolation: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class Settings:
    """What shapes the programs.

    Attributes:
        config: The user's settings.
        floor: The least value of a traced alpha; 0 for a concrete one.
        references: How many rows are drawn; `None` for all.
        failure: The chance of a false radius.
        rounding: The relative error that X and the list have had on their way to the working type.
        weighted: Whether the rows have weights.
    """

    config: Config
    floor: float
    references: int | None
    failure: float
    rounding: float
    weighted: bool


@record
class Listed:
    """`(k, d)` `means`. One counts only if it is `valid` and among the first `size`."""

    means: Array
    valid: Any
    size: Any


@record
class Claim:
    """What is to be certified, with harmless values in place of bad ones.

    Attributes:
        centres: The list.
        any_entry: Whether it has a usable one.
        in_range: Whether sigma is small enough to divide by. If not, nothing can be claimed.
        alpha, sigma, n: As they were passed.
        members: The weight of the lightest plausible set.
        failure: Half the chance of a false radius. The references and the scatters get that each.
        status: What was wrong with the arguments.
    """

    centres: Centres
    any_entry: Array
    in_range: Array
    alpha: Array
    sigma: Array
    n: Array
    members: Array
    failure: Array
    status: Array


@record
class _Choice:
    """What the samples give the pass: the `centres` to certify, the `metric` and the `references`."""

    centres: Centres
    metric: Metric
    references: References


@record
class _Totals:
    """The `holdings` so far, and the Gaussian `start` and chance of `failure` for a block's bounds."""

    holdings: Holdings
    start: Array
    failure: Array


def certify(
    key: Array, X: Rows, listed: Listed, alpha: Array, sigma: Array, *, settings: Settings
) -> tuple[Certificate, Centres]:
    """The certificate, and the part of the list that it was made for."""
    key, claim = as_claim(key, listed, alpha, sigma, np.int32(len(X)), settings=settings)

    def fit(key: Array, pilot: Sample, references: Sample) -> tuple[Centres, Fold]:
        choice = _choose(key, claim, pilot.rows, references.rows)
        given = claim, choice
        fold = Fold(given=given, begin=_begin, add_block=_add_block, end=_end, long_blocks=True)
        return choice.centres, fold

    # Up to twice as many rows as references are all taken, since then no margin for chance is needed.
    few = settings.references is None or len(X) <= 2 * settings.references
    work = max(X.shape[1], _REFERENCE_WORK)
    sampling = Sampling(wanted=None if few else settings.references, work=work, count=2)
    centres, outcome, rows = sample_fit_pass(
        key, X, fit, sampling=sampling, dtype=alpha.dtype, config=settings.config
    )
    return Certificate(**outcome, **rows), centres


@compiled_briefly
def as_claim(
    key: Array, listed: Listed, alpha: Array, sigma: Array, n: Array, *, settings: Settings
) -> tuple[Array, Claim]:
    """The key for the certificate's own draws, and the claim."""
    means, whole_rows = listed.means, not settings.weighted
    slots = jnp.arange(len(means), dtype=jnp.int32)
    valid = usable_rows(means) & listed.valid & (slots < listed.size)
    status = first_failure(
        *alpha_faults(alpha, settings.floor),
        (~((sigma > 0) & jnp.isfinite(sigma)), Status.BAD_INPUT),
        (whole_rows & (alpha * n.astype(alpha.dtype) < SLACK), Status.TOO_FEW_ROWS),
    )
    alpha, sigma = (jnp.where(status == Status.SUCCESS, x, 1) for x in (alpha, sigma))
    means, members = jnp.where(valid[:, None], means, 0), honest_weight(alpha, n, settings.weighted)
    scale = sigma + norm(settings.rounding * means)
    centres = Centres(
        means=means,
        # Rows need a cell, even if the list has no entry.
        valid=valid.at[0].max(~valid.any()),
        scale=as_scale(scale),
    )
    return jax.random.fold_in(key, _STREAM), Claim(
        centres=centres,
        any_entry=valid.any(),
        in_range=(centres.scale >= scale).all(),
        alpha=alpha,
        sigma=as_scale(sigma),
        n=n,
        members=jnp.ceil(members) if whole_rows else members,
        failure=jnp.asarray(settings.failure / 2, means.dtype),
        status=status,
    )


def lanczos_starts(key: Array, centres: Centres) -> Array:
    """`(k, thresholds, d)` Gaussian vectors, one for each scatter that is to be bounded."""
    k, d = centres.means.shape
    return gaussian(key, (k, len(THRESHOLDS), d), centres.means.dtype)


@compiled
def _choose(key: Array, claim: Claim, pilot: Dense, drawn: Dense) -> _Choice:
    n, (size, d), centres = claim.n.astype(pilot.dtype), pilot.shape, claim.centres
    metric_key, sublist_key = jax.random.split(key)
    # A plausible set is expected to have so many rows in either sample.
    cells, hits = share_out(pilot, centres), claim.members * jnp.minimum(size / n, 1)
    rank = jnp.clip(n - 1, 1, d)
    metric, scores = fit_metric(metric_key, cells, centres, all_references(pilot, hits), rank)
    sizes = {"members": hits, "sigma": claim.sigma, "alpha": claim.alpha}
    start = lanczos_starts(sublist_key, centres)
    return _Choice(
        centres=best_sublist(start, pilot, cells, scores, centres, **sizes),
        metric=metric,
        references=choose(
            claim.n <= size,
            all_references(drawn, claim.members),
            drawn_references(drawn, hits, claim.failure),
        ),
    )


def _begin(key: Array, blocks: Array, zero: Array, claim: Claim, choice: _Choice) -> _Totals:
    start = lanczos_starts(key, choice.centres)
    nothing = jnp.zeros(start.shape[:2], start.dtype)
    return _Totals(
        holdings=Holdings(mass=nothing, scatter=nothing),
        start=start,
        failure=claim.failure / blocks.astype(start.dtype),
    )


def _add_block(
    totals: _Totals, block: Dense, count: Array, claim: Claim, choice: _Choice
) -> tuple[_Totals, dict[str, Array]]:
    X, cells = block.values, share_out(block, choice.centres)
    scores = isolation(cells, choice.centres, choice.references, choice.metric)
    more = holdings(totals.start, cells, scores, totals.failure)
    totals = dataclasses.replace(totals, holdings=jax.tree.map(jnp.add, totals.holdings, more))

    # A row is accounted for by any entry of the list, and not only by those that are certified.
    labels = label(X, claim.centres)
    offsets = jnp.where(labels[:, None] >= 0, claim.centres.offsets(X, labels), 0)
    squares = jnp.square(choice.metric.embed(offsets)).sum(-1)
    accounted = claim.any_entry & (labels >= 0) & (squares <= _ACCOUNTED)
    # If sigma is out of range, only 0 is sure to be no more than a row's isolation.
    scores = jnp.where(claim.in_range, scores, 0)
    return totals, {"isolation": cells.by_row(scores, len(X)), "unaccounted": ~accounted}


def _end(totals: _Totals, n: Array, claim: Claim, choice: _Choice) -> dict[str, Array]:
    return verdict(claim, choice.centres, totals.holdings)


def verdict(claim: Claim, centres: Centres, totals: Holdings) -> dict[str, Array]:
    """The radius and the status, from what all cells hold."""
    radius = least_radius(centres, totals, claim.members, claim.sigma)
    radius = jnp.where(claim.in_range, radius, jnp.inf)
    status = first_failure(
        (claim.status != Status.SUCCESS, claim.status), (radius < 0, Status.NO_PLAUSIBLE_SET)
    )
    return {
        "radius": jnp.where(claim.any_entry & (status == Status.SUCCESS), radius, jnp.inf),
        "status": status,
    }
