"""The stages, composed: sample, search, cells, tree, shortlist, pass, cover.

Only the light pass sees all rows. The other programs have fixed sizes, and take n as a value.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._candidates import Candidates, pack
from jldme._edge._transforms import run
from jldme._numerics import usable_rows
from jldme._programs import FEW_VALUES, SHORT_SUM, Traits, compiled, is_direct, rehearsal
from jldme._record import record
from jldme._rows._blocks import cut, fold
from jldme._rows._held import Rows, on_device, padded, working_dtype
from jldme._rows._sample import sample_places, sample_rows
from jldme._rows._span import Span, factor, lift, span_width
from jldme._status import Status
from jldme.stages._cores import Cores, summarise
from jldme.stages._entries import Entries
from jldme.stages._listing._cells import pooled, settle
from jldme.stages._listing._cover import cover, nearest_counts
from jldme.stages._listing._moments import MOST_PASSES, scatters
from jldme.stages._listing._scores import measured
from jldme.stages._listing._shortlist import Shortlist, shortlist
from jldme.stages._listing._tally import Tally, add_block, blank_tally, refined
from jldme.stages._listing._tree import grow
from jldme.stages._plan import SLACK, Plan, alpha_status, rank_for
from jldme.stages._routes import Outset, prepare, search

# A spread is bounded block by block, and is too high where a block has few rows of an entry.
_SAMPLES_IN_A_BLOCK = 16
# The work of the pool, the tree and the cover grows as the square of the units.
_FEW_UNITS = 32


@record
class _Settled:
    """The search's `cores`, the `cells` that they became, and the sample's `labels` among those."""

    cores: Entries
    cells: Entries
    labels: Array


@record
class _Draft:
    """What the sample shows.

    Attributes:
        cores: The search's entries.
        cells: The leaves of the tree, pooled by piece.
        listed: The nodes that were chosen from it.
        starts: Gaussian vectors for the pass.
        alpha: The user's, or 1 in place of a bad one.
    """

    cores: Entries
    cells: Entries
    listed: Shortlist
    starts: Array
    alpha: Array


def decode(key: Array, X: Rows, alpha: float | Array, plan: Plan) -> Candidates:
    """The list, from several programs in a direct call, and from one otherwise."""
    dtype = working_dtype(X.dtype)
    alpha = alpha.astype(dtype) if isinstance(alpha, Array) else dtype.type(alpha)
    if is_direct(key, X, alpha):
        return _in_any_basis(key, X, alpha, plan)
    return _in_one_program(key, X if isinstance(X, Array) else on_device(X), alpha, plan=plan)


@compiled
def _in_one_program(key: Array, X: Array, alpha: Array, *, plan: Plan) -> Candidates:
    def program(key: Array, X: Array, alpha: Array) -> Candidates:
        return _in_any_basis(key, X, alpha, plan)

    return run(program, key, X, alpha, lockstep=plan.config.vectorize)


def _in_any_basis(key: Array, X: Rows, alpha: Array, plan: Plan) -> Candidates:
    """Where columns far outnumber rows, the stages work in the rows' span."""
    width = span_width(len(X), plan.dim, plan.units)
    if width is None or not plan.route.rough:
        return _stages(key, X, alpha, plan)
    direct = is_direct(X)
    span, rows = _factor(padded(X, alpha.dtype, width) if direct else on_device(X), width=width)
    narrow = dataclasses.replace(plan, dim=width)
    return _lift(span, _stages(key, np.asarray(rows)[: len(X)] if direct else rows, alpha, narrow))


_factor = compiled(factor)


@compiled
def _lift(span: Span, found: Candidates) -> Candidates:
    means = lift(span, found.means)
    return dataclasses.replace(found, means=jnp.where(found.valid[:, None], means, means[:1]))


def _stages(key: Array, X: Rows, alpha: Array, plan: Plan) -> Candidates:
    # A rehearsal would compile in vain for arguments that are committed to a device.
    if is_direct(X) and not any(getattr(x, "committed", False) for x in (key, X)):
        with rehearsal() as call:
            _compose(call, key, jax.ShapeDtypeStruct(X.shape, X.dtype), alpha, plan)
    return _compose(operator.call, key, X, alpha, plan)


def _compose(call: Callable[..., Any], key: Array, X: Any, alpha: Array, plan: Plan) -> Candidates:
    n, size, dtype = np.int32(len(X)), plan.sample_size(len(X)), alpha.dtype
    light = Traits(short_sums=max(size, plan.dim) <= SHORT_SUM)
    slight = dataclasses.replace(
        light, slight=size * plan.dim <= FEW_VALUES and plan.units <= _FEW_UNITS
    )
    places, search_key, pass_key = call(_draw, key, n, size=size, traits=slight)
    sample = sample_rows(X, places, dtype)
    outset, drawn, fine_alpha = call(
        _prepare, search_key, sample, n, alpha, plan=plan, traits=slight
    )
    removed = call(_search, outset, sample, fine_alpha, plan=plan, traits=light)
    if not plan.route.refines:
        return call(_list_cores, removed, outset.gaussian, sample, n, alpha, plan=plan)
    by_cell = dataclasses.replace(light, scatters=scatters(size, plan.rounds))
    settled = call(_settle, removed, outset.gaussian, sample, drawn, fine_alpha, traits=by_cell)
    by_cell = dataclasses.replace(by_cell, slight=slight.slight)
    draft, tally = call(
        _draft, pass_key, sample, drawn, settled, fine_alpha, plan=plan, traits=by_cell
    )
    blocks = cut(len(X), X.shape[1], _SAMPLES_IN_A_BLOCK * size)

    def step(tally: Tally, rows: Array, count: Array) -> Tally:
        # Its sums go tile by tile, so they are as short as the sample's.
        return call(_tally, tally, rows, count, draft, np.int32(blocks.count), traits=light)

    tally = fold(step, tally, X, blocks, dtype, size, plan.config.progress)
    by_core = dataclasses.replace(slight, scatters=scatters(plan.rounds, plan.capacity))
    return call(_finish, tally, draft, sample, n, alpha, plan=plan, traits=by_core)


@compiled
def _draw(key: Array, n: Array, *, size: int) -> tuple[Array, Array, Array]:
    """The sample's places, and keys for the search and for the pass."""
    own, search_key, pass_key = jax.random.split(key, 3)
    return sample_places(own, n, size), search_key, pass_key


@compiled
def _prepare(
    key: Array, sample: Array, n: Array, alpha: Array, *, plan: Plan
) -> tuple[Outset, Array, Array]:
    """The search's outset, the number of rows drawn, and alpha with 1 in place of a bad one."""
    drawn = jnp.minimum(n, len(sample)).astype(sample.dtype)
    # With no budget the loops end at once, so a bad member of a batch costs nothing.
    fine = alpha_status(alpha, plan) == Status.SUCCESS
    alpha = jnp.where(fine, alpha, 1)
    budget = jnp.where(usable_rows(sample) & fine, 2 / (alpha * drawn), 0)
    return prepare(key, sample, budget, plan), drawn, alpha


@compiled
def _search(outset: Outset, sample: Array, alpha: Array, *, plan: Plan) -> Cores:
    return search(outset, sample, alpha, plan, even=True)


@compiled
def _settle(removed: Cores, gaussian: Array, sample: Array, drawn: Array, alpha: Array) -> _Settled:
    cores = summarise(gaussian, sample, removed, alpha)
    cells, labels = settle(sample, usable_rows(sample), cores, drawn)
    return _Settled(cores=cores, cells=cells, labels=labels)


@compiled
def _draft(
    key: Array, sample: Array, drawn: Array, settled: _Settled, alpha: Array, *, plan: Plan
) -> tuple[_Draft, Tally]:
    cells, labels = settled.cells, settled.labels
    tree = grow(cells, measured(sample, labels, cells), alpha)
    listed = shortlist(tree, alpha, rank_for(alpha, plan.capacity), plan.capacity)
    starts = jax.random.normal(key, (MOST_PASSES, *listed.entries.means.shape), sample.dtype)
    draft = _Draft(
        cores=settled.cores,
        cells=pooled(sample, labels, cells, listed, drawn),
        listed=listed,
        starts=starts,
        alpha=alpha,
    )
    return draft, blank_tally(listed)


@compiled
def _tally(tally: Tally, rows: Array, count: Array, draft: _Draft, blocks: Array) -> Tally:
    least, blocks = draft.alpha * count.astype(rows.dtype), blocks.astype(rows.dtype)
    return add_block(tally, rows, least, draft.cells, draft.listed, draft.starts, blocks)


@compiled
def _finish(
    tally: Tally, draft: _Draft, sample: Array, n: Array, alpha: Array, *, plan: Plan
) -> Candidates:
    entries = refined(tally, draft.listed, n.astype(alpha.dtype))
    longest = rank_for(draft.alpha, plan.capacity)
    drawn = jnp.minimum(n, len(sample)).astype(sample.dtype)
    entries = cover(
        entries,
        draft.listed.group,
        draft.cores,
        alpha=draft.alpha,
        longest=longest,
        weigh=lambda cores: nearest_counts(sample, cores) / drawn,
    )
    return _result(entries, tally.usable, n, alpha, plan)


@compiled
def _list_cores(
    removed: Cores, gaussian: Array, X: Array, n: Array, alpha: Array, *, plan: Plan
) -> Candidates:
    cores = summarise(gaussian, X, removed, alpha)
    return _result(cores, usable_rows(X).sum(), n, alpha, plan)


def _result(entries: Entries, usable: Array, n: Array, alpha: Array, plan: Plan) -> Candidates:
    honest = alpha * n.astype(alpha.dtype)
    too_few = (
        (honest < SLACK) | (usable.astype(alpha.dtype) < honest * SLACK) | ~entries.valid.any()
    )
    status = alpha_status(alpha, plan, too_few)
    return pack(entries.means, entries.bound, entries.radius, entries.reach, entries.weight, status)
