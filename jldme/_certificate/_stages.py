"""The way of the data through a certificate: two samples, one pass, and the radius."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, alpha_faults
from jldme._certificate._cells import THRESHOLDS, Centres, Holdings, holdings, label, share_out
from jldme._certificate._isolation import (
    Metric,
    References,
    all_references,
    drawn_references,
    fit_metric,
    isolation,
)
from jldme._certificate._radius import least_radius
from jldme._certificate._sublist import best_sublist
from jldme._driver.padding import cut, padded_size
from jldme._driver.programs import compile_ahead, compiled, compiled_briefly
from jldme._driver.streamed import streamed
from jldme._internal.records import choose, public_record, record
from jldme._numerics import as_scale, gaussian, norm, usable_rows
from jldme._rows.dense import Dense
from jldme._rows.interface import Rows
from jldme._search.plan import Plan
from jldme._search.sample import sample_places
from jldme._status import Status, first_failure

# A list depends on its key's `split`, so this stream is apart from it even if the key is the same.
STREAM = 0x63657274
# A scatter is bounded block by block, and is too high where a block has few rows of a cell.
_SAMPLES_IN_A_BLOCK = 16
# A reference row is work for every other row, so it counts as at least so many values.
_ROW_WORK = 256
# An entry accounts for rows up to this squared distance in the metric. Its own average at most 1.
_FAR = 16.0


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
        plan: That of a decoding with the same arguments.
        references: How many rows are drawn; `None` for all.
        failure: The chance of a false radius. The references and the scatters get half each.
        blur: The relative rounding that X and the list have had on their way to the working type.
    """

    plan: Plan
    references: int | None
    failure: float
    blur: float

    def sample_size(self, n: int) -> int:
        """All rows cost at most twice as much as a sample, and need no margin."""
        few = self.references is None or n <= 2 * self.references
        return padded_size(n, max(self.plan.dim, _ROW_WORK)) if few else self.references or n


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
        members: The size of the smallest plausible set.
        status: What was wrong with the arguments.
    """

    centres: Centres
    any_entry: Array
    in_range: Array
    alpha: Array
    sigma: Array
    n: Array
    members: Array
    status: Array


@record
class _Guess:
    """What the pilot sample suggests: a `metric`, and the `centres` that are worth certifying."""

    metric: Metric
    centres: Centres


@record
class _Draws:
    """The places of the `pilot` and the `references`, two Gaussian `starts`, and a `key` to spare."""

    pilot: Array
    references: Array
    starts: Array
    key: Array


@record
class _Given:
    """What every block needs. `blocks` is their number, and the second of the `starts` is theirs."""

    claim: Claim
    guess: _Guess
    references: Array
    starts: Array
    blocks: Any


@record
class Survey:
    """A `certificate`, and the `centres` that it was made for."""

    certificate: Certificate
    centres: Centres


def certify(
    key: Array, X: Rows, listed: Listed, alpha: Array, sigma: Array, *, settings: Settings
) -> Certificate:
    return survey(key, X, listed, alpha, sigma, settings=settings).certificate


def survey(
    key: Array, X: Rows, listed: Listed, alpha: Array, sigma: Array, *, settings: Settings
) -> Survey:
    def way_of_the_data(key: Array, X: Rows) -> Survey:
        n, size, dtype = np.int32(len(X)), settings.sample_size(len(X)), alpha.dtype
        claim, draws, totals = _begin(key, listed, alpha, sigma, n, size=size, settings=settings)
        guess = _guess(claim, draws, cast(Dense, streamed(X).sample(draws.pilot, dtype)).values)
        blocks = cut(
            X, wanted=_SAMPLES_IN_A_BLOCK * size, least=size, progress=settings.plan.config.progress
        )
        given = _Given(
            claim=claim,
            guess=guess,
            references=cast(Dense, streamed(X).sample(draws.references, dtype)).values,
            starts=draws.starts,
            blocks=np.int32(blocks.count),
        )
        step = functools.partial(_add_block, given, failure=settings.failure / 2)
        totals, rows = streamed(X).fold(step, totals, blocks, dtype)
        certificate = Certificate(**_end(claim, guess.centres, totals), **rows)
        return Survey(certificate=certificate, centres=guess.centres)

    compile_ahead(way_of_the_data, key, X)
    return way_of_the_data(key, X)


def as_claim(listed: Listed, alpha: Array, sigma: Array, n: Array, settings: Settings) -> Claim:
    rows, means = n.astype(alpha.dtype), listed.means
    slots = jnp.arange(len(means), dtype=jnp.int32)
    valid = usable_rows(means) & listed.valid & (slots < listed.size)
    status = first_failure(
        *alpha_faults(alpha, settings.plan.floor),
        (~((sigma > 0) & jnp.isfinite(sigma)), Status.BAD_INPUT),
        (alpha * rows < SLACK, Status.TOO_FEW_ROWS),
    )
    alpha, sigma = (jnp.where(status == Status.SUCCESS, x, 1) for x in (alpha, sigma))
    means = jnp.where(valid[:, None], means, 0)
    scale = sigma + norm(settings.blur * means)
    centres = Centres(
        means=means,
        # Rows need a cell, even if the list has no entry.
        valid=valid.at[0].max(~valid.any()),
        scale=as_scale(scale),
    )
    return Claim(
        centres=centres,
        any_entry=valid.any(),
        in_range=(centres.scale >= scale).all(),
        alpha=alpha,
        sigma=as_scale(sigma),
        n=n,
        members=jnp.ceil(alpha * rows * SLACK),
        status=status,
    )


@compiled_briefly
def _begin(
    key: Array,
    listed: Listed,
    alpha: Array,
    sigma: Array,
    n: Array,
    *,
    size: int,
    settings: Settings,
) -> tuple[Claim, _Draws, Holdings]:
    claim, means = as_claim(listed, alpha, sigma, n, settings), listed.means
    keys = jax.random.split(jax.random.fold_in(key, STREAM), 4)
    starts = gaussian(keys[2], (2, len(means), len(THRESHOLDS), means.shape[1]), means.dtype)
    pilot, references = jax.vmap(lambda key: sample_places(key, n, size))(keys[:2])
    nothing = jnp.zeros(starts.shape[1:3], means.dtype)
    draws = _Draws(pilot=pilot, references=references, starts=starts, key=keys[3])
    return claim, draws, Holdings(mass=nothing, scatter=nothing)


@compiled
def _guess(claim: Claim, draws: _Draws, pilot: Array) -> _Guess:
    n, (size, d), centres = claim.n.astype(pilot.dtype), pilot.shape, claim.centres
    cells, members = share_out(pilot, centres), claim.members * jnp.minimum(size / n, 1)
    references, rank = all_references(pilot, members), jnp.clip(n - 1, 1, d)
    metric, scores = fit_metric(draws.key, cells, centres, references, rank)
    sizes = {"members": members, "sigma": claim.sigma, "alpha": claim.alpha}
    fewer = best_sublist(draws.starts[0], pilot, cells, scores, centres, **sizes)
    return _Guess(metric=metric, centres=fewer)


def _references(claim: Claim, rows: Array, failure: float) -> References:
    hits = claim.members * len(rows) / claim.n.astype(rows.dtype)
    exact = claim.n <= len(rows)
    return choose(exact, all_references(rows, claim.members), drawn_references(rows, hits, failure))


@compiled
def _add_block(
    given: _Given,
    totals: Holdings,
    block: Dense,
    count: Array,
    *,
    failure: float,
) -> tuple[Holdings, dict[str, Array]]:
    X, claim, guess = block.values, given.claim, given.guess
    cells = share_out(X, guess.centres)
    scores = isolation(
        cells, guess.centres, _references(claim, given.references, failure), guess.metric
    )
    more = holdings(given.starts[1], cells, scores, failure / given.blocks.astype(X.dtype))

    labels = label(X, claim.centres)
    offsets = jnp.where(labels[:, None] >= 0, claim.centres.offsets(X, labels), 0)
    near = (
        claim.any_entry & (labels >= 0) & (jnp.square(guess.metric.embed(offsets)).sum(-1) <= _FAR)
    )
    # Out of range, only 0 is sure to be no more than a row's isolation.
    scores = jnp.where(claim.in_range, scores, 0)
    rows = {"isolation": cells.by_row(scores, len(X)), "unaccounted": ~near}
    return jax.tree.map(jnp.add, totals, more), rows


def verdict(claim: Claim, centres: Centres, totals: Holdings) -> dict[str, Array]:
    radius = least_radius(centres, totals, claim.members, claim.sigma)
    radius = jnp.where(claim.in_range, radius, jnp.inf)
    status = first_failure(
        (claim.status != Status.SUCCESS, claim.status), (radius < 0, Status.NO_PLAUSIBLE_SET)
    )
    return {
        "radius": jnp.where(claim.any_entry & (status == Status.SUCCESS), radius, jnp.inf),
        "status": status,
    }


_end = compiled_briefly(verdict)
