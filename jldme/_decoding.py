"""The way of the data, and the five stages along it.

Only the sample and the pass read X. The other stages have fixed sizes, and take n as a value.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import SLACK, alpha_faults, rank_for
from jldme._candidates import Candidates, pack
from jldme._driver.padding import cut
from jldme._driver.programs import compile_ahead, compiled, compiled_briefly, in_stretches
from jldme._driver.streamed import all_rows, first_rows, streamed
from jldme._entries import Entries
from jldme._numerics import usable_rows
from jldme._reductions import span
from jldme._reductions.iterations import in_turns
from jldme._refinement.cells import joined_by_piece, settle
from jldme._refinement.cover import covered, nearest_counts
from jldme._refinement.measure import add_block, begin_pass, end_pass
from jldme._refinement.scores import measured
from jldme._refinement.shortlist import Shortlist, choose_nodes
from jldme._refinement.tree import grow
from jldme._rows.dense import Dense
from jldme._rows.interface import Rows
from jldme._rows.sparse import Sparse
from jldme._search import paper
from jldme._search.cores import Cores, summarise, with_earlier
from jldme._search.plan import Plan
from jldme._search.routes import Setup, parts_for, set_up
from jldme._search.sample import SearchSample, safe_alpha, sample_places
from jldme._status import Status, first_failure

# A spread is bounded block by block, and is too high where a block has few rows of an entry.
_SAMPLES_IN_A_BLOCK = 16


def way_of_the_data(
    key: Array, X: Rows, earlier: Candidates | None, *, alpha: Array, plan: Plan
) -> Candidates:
    sample_key, search_key, pass_key = _split(key)
    sample = draw_sample(sample_key, X, alpha, plan=plan)
    cores = search(search_key, sample)
    if not plan.fast:
        return cover(sample, cores, None)
    listed = shortlist(sample, cores)
    listed = measure(pass_key, X, sample, listed)
    if earlier is not None:
        cores = _with_earlier(cores, earlier)
    return cover(sample, cores, listed)


def decode(
    key: Array, X: Rows, alpha: Array, earlier: Candidates | None = None, *, plan: Plan
) -> Candidates:
    """The list. It is found in subspaces if the rows are sparse, and in their span if they are few.

    The cores may take their means from an `earlier` list, unless the span is taken.
    """
    if X.matrix_free:
        return in_turns(decode, key, cast(Sparse, X), alpha, plan)
    width = span.span_width(len(X), plan) if plan.fast else None
    if width:
        rows, narrow = all_rows(X, alpha.dtype, width).values, dataclasses.replace(plan, dim=width)
        key, frame, coordinates = _factor(key, rows, width=width, units=plan.units)
        return _lift(frame, rows, decode(key, first_rows(coordinates, len(X)), alpha, plan=narrow))
    stages = functools.partial(way_of_the_data, alpha=alpha, plan=plan)
    compile_ahead(stages, key, X, earlier)
    return stages(key, X, earlier)


def draw_sample(key: Array, X: Rows, alpha: Array, *, plan: Plan) -> SearchSample:
    n = jax.device_put(np.int32(len(X)))
    places = _places(key, n, size=plan.sample_size(len(X)))
    drawn = cast(Dense, streamed(X).sample(places, alpha.dtype))
    return SearchSample(rows=drawn.values, n=n, alpha=alpha, plan=plan)


def search(key: Array, sample: SearchSample) -> Entries:
    setup, state = _set_up(key, sample)
    rounds, plan = functools.partial(_output_list, setup, sample), sample.plan
    state = in_stretches(rounds, state, plan.rounds, plan.round_work(len(sample.rows)))
    return _summarise(setup.gaussian, sample, state.L)


def shortlist(sample: SearchSample, cores: Entries) -> Shortlist:
    return _choose(sample, *_settle(sample, cores))


def measure(key: Array, X: Rows, sample: SearchSample, listed: Shortlist) -> Shortlist:
    size, dtype = len(sample.rows), sample.rows.dtype
    blocks = cut(
        X, wanted=_SAMPLES_IN_A_BLOCK * size, least=size, progress=sample.plan.config.progress
    )
    totals = _begin_pass(key, listed, sample.alpha, np.int32(blocks.count))
    totals, _ = streamed(X).fold(
        lambda totals, x, count: (_add_block(listed, totals, x.values, count), None),
        totals,
        blocks,
        dtype,
    )
    return _end_pass(listed, totals, np.int32(len(X)))


@compiled_briefly
def cover(sample: SearchSample, cores: Entries, listed: Shortlist | None) -> Candidates:
    plan, alpha = sample.plan, safe_alpha(sample)
    entries, usable = cores, sample.n - sample.size + usable_rows(sample.rows).sum(dtype=jnp.int32)
    if listed is not None:
        usable = jnp.minimum(listed.usable, sample.n)
        entries = covered(
            listed.entries,
            listed.group,
            cores,
            alpha=alpha,
            longest=rank_for(alpha, plan.capacity),
            weigh=lambda cores: (
                nearest_counts(sample.rows, cores) / sample.size.astype(alpha.dtype)
            ),
        )
    honest = alpha * sample.n.astype(alpha.dtype)
    too_few = (honest < SLACK) | (usable.astype(alpha.dtype) < honest * SLACK)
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


# The programs that those stages are made of. Several small ones compile side by side.

_places, _with_earlier = compiled_briefly(sample_places), compiled_briefly(with_earlier)
_begin_pass, _end_pass = compiled_briefly(begin_pass), compiled_briefly(end_pass)
_add_block, _factor = compiled(add_block), compiled(span.factor)


@compiled_briefly
def _split(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key, 3))


@compiled_briefly
def _set_up(key: Array, sample: SearchSample) -> tuple[Setup, paper.Search]:
    setup = set_up(key, sample.rows, sample.budget, safe_alpha(sample), sample.plan)
    return setup, paper.begin(setup.problem(sample.rows, sample.plan), setup.probes)


@compiled
def _output_list(
    setup: Setup, sample: SearchSample, state: paper.Search, until: Array
) -> paper.Search:
    problem = setup.problem(sample.rows, sample.plan)
    return paper.output_list(setup.keys, problem, state, parts_for(sample.plan), until)


@compiled
def _summarise(gaussian: Array, sample: SearchSample, cores: Cores) -> Entries:
    return summarise(gaussian, sample.rows, cores, safe_alpha(sample))


@compiled
def _settle(sample: SearchSample, cores: Entries) -> tuple[Entries, Array]:
    return settle(sample.rows, cores, sample.size.astype(sample.rows.dtype))


@compiled_briefly
def _choose(sample: SearchSample, cells: Entries, labels: Array) -> Shortlist:
    X, alpha, slots = sample.rows, safe_alpha(sample), sample.plan.capacity
    tree = grow(cells, measured(X, labels, cells, sample.plan.projected), alpha)
    listed = choose_nodes(tree, alpha, rank_for(alpha, slots), slots)
    return joined_by_piece(X, labels, listed, sample.size.astype(X.dtype))


@compiled
def _lift(frame: span.Frame, X: Array, found: Candidates) -> Candidates:
    means, rounding = span.lift(frame, X, found.means)
    # Exact copies have no spread, and must still be within reach.
    reach = jnp.where(found.reach > 0, found.reach + rounding, found.reach)
    return dataclasses.replace(
        found,
        means=jnp.where(found.valid[:, None], means, means[:1]),
        reach=jnp.where(found.valid, reach, reach[0]),
        status=first_failure(
            (found.status != Status.SUCCESS, found.status), (frame.blurred, Status.BLURRED)
        ),
    )
