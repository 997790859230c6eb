"""The five stages of `output_list`, and the choice of a reduction for wide or sparse rows.

The mathematics is in `_search/`, `_refinement/` and `_reductions/`. This file composes it, and says
where one compiled program ends and the next begins. Several small programs compile side by side.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, alpha_faults, honest_weight, rank_for
from jldme._candidates import Candidates, pack
from jldme._driver import sample_fit_pass as driver
from jldme._driver.padding import padded_size
from jldme._driver.programs import chunk_length, compiled, compiled_briefly, in_chunks
from jldme._driver.streamed import all_rows, first_rows, with_weights
from jldme._entries import Entries
from jldme._reductions import span
from jldme._reductions.iterations import decode_in_subspaces
from jldme._refinement.cells import lloyd, merged_by_entry
from jldme._refinement.cover import covered, nearest_weights
from jldme._refinement.measure import add_block, begin_pass, end_pass
from jldme._refinement.shortlist import Shortlist, choose_nodes
from jldme._refinement.tree import grow, measured
from jldme._rows.interface import Rows
from jldme._rows.sparse import Sparse
from jldme._search import paper
from jldme._search.cores import Cores, summarise, with_earlier
from jldme._search.plan import Plan
from jldme._search.routes import Setup, parts_for, set_up
from jldme._search.sample import SearchSample, as_rows, safe_alpha
from jldme._search.warm_start import first_bounds
from jldme._status import Status, first_failure


def five_stages(
    key: Array, X: Rows, alpha: Array, earlier: Candidates | None, *, plan: Plan
) -> Candidates:
    def fit(key: Array, drawn: driver.Sample) -> tuple[tuple, driver.Fold | None]:
        sample = as_sample(drawn, alpha, plan)
        cores = search(key, sample)
        return (sample, cores), _measuring(shortlist(sample, cores), alpha) if plan.fast else None

    (sample, cores), listed, _ = driver.sample_fit_pass(
        key, X, fit, sampling=sampling(plan), dtype=alpha.dtype, config=plan.config
    )
    if earlier is not None and plan.fast:
        cores = compiled_briefly(with_earlier)(cores, earlier)
    return cover(sample, cores, listed)


def decode(
    key: Array, X: Rows, alpha: Array, earlier: Candidates | None = None, *, plan: Plan
) -> Candidates:
    """The list for any rows. Sparse ones are decoded in subspaces, and few wide ones in their span.

    The cores may take their means from an `earlier` list, unless the span is taken.
    """
    if X.matrix_free:
        return decode_in_subspaces(decode, key, cast(Sparse, X), alpha, plan)
    reduced = in_span(key, X, alpha, plan)
    if reduced is None:
        return five_stages(key, X, alpha, earlier, plan=plan)
    found = five_stages(reduced.key, reduced.X, alpha, None, plan=reduced.plan)
    return compiled(span.lift_list)(reduced.frame, reduced.rows, found)


class InSpan(NamedTuple):
    """The `key`, `X` and `plan` for a search in the span, and the `frame` and `rows` that lead back."""

    key: Array
    X: Rows
    plan: Plan
    frame: span.Frame
    rows: Array


def in_span(key: Array, X: Rows, alpha: Array, plan: Plan) -> InSpan | None:
    """`None` unless the rows are so few and wide that their span is quicker to search."""
    width = span.width_for(len(X), padded_size(*X.shape), plan)
    if width is None:
        return None
    rows, narrow = all_rows(X, alpha.dtype, width), dataclasses.replace(plan, dim=width)
    key, frame, coordinates = compiled(span.factor)(key, rows, width=width, units=plan.units)
    X = with_weights(first_rows(coordinates, len(X)), X.weights)
    return InSpan(key, X, narrow, frame, rows.values)


def sampling(plan: Plan) -> driver.Sampling:
    return driver.Sampling(wanted=plan.sample_size, work=plan.row_work if plan.fast else None)


def draw_sample(key: Array, X: Rows, alpha: Array, *, plan: Plan) -> SearchSample:
    return as_sample(driver.draw_sample(key, X, sampling(plan), alpha.dtype), alpha, plan)


def as_sample(drawn: driver.Sample, alpha: Array, plan: Plan) -> SearchSample:
    X = drawn.rows
    return SearchSample(rows=X.values, weights=X.weights, n=drawn.n, alpha=alpha, plan=plan)


def search(key: Array, sample: SearchSample) -> Entries:
    setup, state = run_rounds(key, sample)
    return _summarise(setup.gaussian, sample, state.L)


def run_rounds(key: Array, sample: SearchSample) -> tuple[Setup, paper.Search]:
    plan, n = sample.plan, len(sample.rows)
    count = chunk_length((key, sample), plan.first_probes, plan.probe_work(n))
    setup, state = _set_up(key, sample, bounded=count)
    for start in range(count, plan.first_probes, count):
        state = _first_bounds(sample, jax.block_until_ready(state), np.int32(start), count=count)
    rounds = functools.partial(_output_list, setup, sample)
    return setup, in_chunks(rounds, state, plan.rounds, plan.round_work(n))


@compiled_briefly
def _set_up(
    key: Array, sample: SearchSample, *, bounded: int | None = None
) -> tuple[Setup, paper.Search]:
    X, plan = sample.rows, sample.plan
    setup = set_up(key, X, sample.budget, safe_alpha(sample), plan, bounded=bounded)
    return setup, paper.begin(setup.problem(X, plan), setup.probes)


@compiled
def _first_bounds(
    sample: SearchSample, state: paper.Search, start: Array, *, count: int
) -> paper.Search:
    probes = first_bounds(sample.rows, state.b, state.probes, start, count)
    return dataclasses.replace(state, probes=probes)


@compiled
def _output_list(
    setup: Setup, sample: SearchSample, state: paper.Search, until: Array
) -> paper.Search:
    problem = setup.problem(sample.rows, sample.plan)
    return paper.output_list(setup.keys, problem, state, parts_for(sample.plan), until)


@compiled
def _summarise(gaussian: Array, sample: SearchSample, cores: Cores) -> Entries:
    return summarise(gaussian, sample.rows, cores, safe_alpha(sample))


def shortlist(sample: SearchSample, cores: Entries) -> Shortlist:
    return _choose(sample, *_lloyd(sample, cores))


@compiled
def _lloyd(sample: SearchSample, cores: Entries) -> tuple[Entries, Array]:
    return lloyd(as_rows(sample), cores, sample.size.astype(sample.rows.dtype))


@compiled_briefly
def _choose(sample: SearchSample, cells: Entries, labels: Array) -> Shortlist:
    X, alpha, slots = as_rows(sample), safe_alpha(sample), sample.plan.capacity
    size = sample.size.astype(X.dtype)
    profile = measured(X.values, X.weigh(labels >= 0) / size, labels, cells, sample.plan.projected)
    # A node may weigh exactly the part of alpha that a rule asks for. Rounding must not fail it.
    tree = grow(cells, profile, SLACK * alpha)
    listed = choose_nodes(tree, SLACK * alpha, rank_for(alpha, slots), slots)
    return merged_by_entry(X, labels, listed, size)


def _measuring(listed: Shortlist, alpha: Array) -> driver.Fold:
    return driver.Fold(
        given=(listed, alpha), begin=begin_pass, add_block=add_block, end=end_pass, long_blocks=True
    )


def measure(key: Array, X: Rows, sample: SearchSample, listed: Shortlist) -> Shortlist:
    fold, rows, config = _measuring(listed, sample.alpha), sample.rows, sample.plan.config
    return driver.one_pass(key, X, fold, size=len(rows), dtype=rows.dtype, config=config)[0]


@compiled_briefly
def cover(sample: SearchSample, cores: Entries, listed: Shortlist | None) -> Candidates:
    plan, alpha, X = sample.plan, safe_alpha(sample), as_rows(sample)
    n, size, seen = (x.astype(alpha.dtype) for x in (sample.n, sample.size, X.weight_of(X.usable)))
    entries, usable = cores, n - size + seen
    if listed is not None:
        usable = jnp.minimum(listed.usable.astype(alpha.dtype), n)
        entries = covered(
            listed.entries,
            listed.group,
            cores,
            alpha=alpha,
            longest=rank_for(alpha, plan.capacity),
            weigh=lambda cores: nearest_weights(X, cores) / size,
        )
    too_few = usable < honest_weight(alpha, sample.n, plan.weighted)
    if not plan.weighted:
        too_few |= alpha * n < SLACK
    empty = ~entries.valid.any(), Status.BAD_PART if plan.own_parts else Status.TOO_FEW_ROWS
    status = first_failure(
        *alpha_faults(sample.alpha, plan.floor), (too_few, Status.TOO_FEW_ROWS), empty
    )
    return pack(
        entries.means,
        spread=entries.bound,
        radius=entries.radius,
        reach=entries.reach,
        weight=entries.weight,
        status=status,
    )
