"""Sparse rows are decoded in turns, each on their coordinates in a subspace."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.programs import compile_ahead, compiled, repeat
from jldme._internal.records import record
from jldme._internal.sparse import Sparse
from jldme._status import Status
from jldme.stages import _lift, _subspace
from jldme.stages._plan import Plan
from jldme.stages._subspace import Filter

# Each turn about halves a variance, which is mere rounding after two turns for each bit of a float.
_TURNS_FOR_A_BIT = 2
# After the filter has ended, so many turns bring the entries to the means of their rows.
_LAST_TURNS = 2


@record
class _Turns:
    """The state between two turns.

    Attributes:
        filter: It gives the next subspace its top directions.
        means, shifts: `(capacity, d)`. The last list, which the next subspace holds too.
        rows, found: The last coordinates, and the list in those.
        count: The number of turns so far.
        left: How many more there are once the filter has ended.
        going: Whether there is another.
    """

    filter: Filter
    means: Array
    shifts: Array
    rows: Array
    found: Candidates
    count: Array
    left: Array
    going: Array


def in_turns(
    decode: Callable[..., Candidates], key: Array, X: Sparse, alpha: Array, plan: Plan
) -> Candidates:
    """The list for sparse rows, by `decode` for dense ones."""

    def turn(key: Array, X: Sparse, state: _Turns) -> _Turns:
        search_key, filter, basis, rows = _project(key, X, state)
        found = decode(
            search_key,
            rows,
            alpha,
            plan=dataclasses.replace(plan, dim=rows.shape[1], projected=True),
        )
        return _learn(
            X, dataclasses.replace(state, filter=filter, rows=rows, found=found), basis, alpha
        )

    def all_turns(key: Array, X: Sparse) -> Candidates:
        return _end(key, X, repeat(functools.partial(turn, key, X), _begin(X, plan=plan)))

    compile_ahead(all_turns, key, X)
    return all_turns(key, X)


@compiled
def _begin(X: Sparse, *, plan: Plan) -> _Turns:
    filter, slots = _subspace.begin(X, plan), plan.capacity
    width = min(filter.top.shape[1] + 2 * slots, plan.dim)
    none, lengths, zero = (
        jnp.zeros((slots, plan.dim), X.dtype),
        jnp.zeros(slots, X.dtype),
        jnp.int32(0),
    )
    found = Candidates(
        means=none[:, :width],
        size=zero,
        valid=lengths > 0,
        spread=lengths,
        radius=lengths,
        reach=lengths,
        weight=lengths,
        status=zero,
    )
    return _Turns(
        filter=filter,
        means=none,
        shifts=none,
        rows=jnp.zeros((len(X), width), X.dtype),
        found=found,
        count=zero,
        left=jnp.int32(_LAST_TURNS),
        going=jnp.array(True),
    )


def _keys(key: Array, state: _Turns) -> Array:
    return jax.random.split(jax.random.fold_in(key, state.count))


@compiled
def _project(key: Array, X: Sparse, state: _Turns) -> tuple[Array, Filter, Array, Array]:
    search_key, filter_key = _keys(key, state)
    filter = _subspace.with_new_directions(filter_key, X, state.filter)
    basis = _subspace.basis_of(filter.top.T, state.means, state.shifts)
    return search_key, filter, basis, _subspace.coordinates(X, basis)


@compiled
def _learn(X: Sparse, state: _Turns, basis: Array, alpha: Array) -> _Turns:
    found, count = state.found, state.count + 1
    filter, means = _subspace.capped(state.filter, X, state.rows, alpha), _lift.lifted(found, basis)
    left = state.left - state.filter.ended.astype(jnp.int32)
    in_time = filter.ended | (count < _TURNS_FOR_A_BIT * jnp.finfo(X.dtype).bits)
    going = (left > 0) & in_time & (found.status == Status.SUCCESS)
    shifts = loops.update_if(
        going & filter.ended,
        lambda *given: _lift.shifts(*given[:-1]),
        state.shifts,
        X,
        state.rows,
        found,
        means,
    )
    return dataclasses.replace(
        state, filter=filter, means=means, shifts=shifts, count=count, left=left, going=going
    )


@compiled
def _end(key: Array, X: Sparse, state: _Turns) -> Candidates:
    found = _lift.described(_keys(key, state)[0], X, state.rows, state.found, state.means)
    cut_short = (found.status == Status.SUCCESS) & ~state.filter.ended
    return dataclasses.replace(
        found, status=jnp.where(cut_short, Status.ITERATION_LIMIT, found.status).astype(jnp.int32)
    )
