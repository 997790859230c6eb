"""Sparse rows are decoded in a sequence of subspaces, by the five stages for dense rows.

Each *iteration* takes one step of the filter in `subspace.py`, and decodes the rows' coordinates in the
span of four sets of vectors: the edges between the origins, the filter's top directions, the last list,
and the shifts from that list's groups to the means of their rows. `docs/sparse.md` has an outline.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._driver.programs import compiled, repeat
from jldme._filter import Filter, filter_step
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import matmul
from jldme._reductions import lift, origins, subspace
from jldme._reductions.origins import AboutOrigins, about_origins
from jldme._rows.dense import Dense
from jldme._rows.sparse import Sparse
from jldme._search.plan import Plan
from jldme._status import Status, first_failure

# Each iteration about halves a variance, which is mere rounding after two for each bit of a float.
_ITERATIONS_FOR_A_BIT = 2
# After the filter has ended, so many iterations bring the entries to the means of their rows.
_LAST_ITERATIONS = 2


@record
class _State:
    """The state between two iterations.

    Attributes:
        filter: It gives the next subspace its top directions.
        means: The last list, which the next subspace holds too.
        shifts: `(capacity, d)`, the directions from its groups to the means of their rows.
        rows, found: The last coordinates, and the list in those.
        blurred: Whether rounding has put the bound of any iteration in doubt.
        count: The number of iterations so far.
        left: How many more there are once the filter has ended.
        going: Whether there is another.
    """

    filter: Filter[subspace.Findings]
    means: lift.Lifted
    shifts: Array
    rows: Array
    found: Candidates
    blurred: Array
    count: Array
    left: Array
    going: Array


@record
class _Subspace:
    """A `(d, m)` `basis`, the origins' coordinates `points`, and whether the filter `had_ended`."""

    basis: Array
    points: Array
    had_ended: Array


def decode_in_subspaces(
    decode: Callable[..., Candidates], key: Array, X: Sparse, alpha: Array, plan: Plan
) -> Candidates:
    """The list for sparse rows, by `decode` for dense ones."""

    def iterate(key: Array, X: Sparse, about: AboutOrigins, state: _State) -> _State:
        search_key, state, space = _project(key, about, state, alpha)
        narrow = dataclasses.replace(plan, dim=state.rows.shape[1], projected=True)
        rows = Dense(values=state.rows, weights=X.weights)
        found = decode(search_key, rows, alpha, state.found, plan=narrow)
        return _learn(X, about, dataclasses.replace(state, found=found), space)

    key, about = _about_origins(key, X, units=plan.units)
    state = repeat(functools.partial(iterate, key, X, about), _begin(about, plan=plan))
    return _end(key, X, about, state)


@compiled
def _about_origins(key: Array, X: Sparse, *, units: int) -> tuple[Array, AboutOrigins]:
    key, own = jax.random.split(key)
    return key, about_origins(own, X, units)


@compiled
def _begin(about: AboutOrigins, *, plan: Plan) -> _State:
    X, slots, zero = about.offsets, plan.capacity, jnp.int32(0)
    filter = subspace.begin(X, plan)
    width = min(filter.findings.top.shape[1] + 2 * slots, plan.dim)
    none, lengths = jnp.zeros((slots, plan.dim), X.dtype), jnp.zeros(slots, X.dtype)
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
    return _State(
        filter=filter,
        means=lift.Lifted(home=jnp.zeros(slots, jnp.int32), offsets=none),
        shifts=none,
        rows=jnp.zeros((len(X), width), X.dtype),
        found=found,
        blurred=jnp.array(False),
        count=zero,
        left=jnp.int32(_LAST_ITERATIONS),
        going=jnp.array(True),
    )


def _keys(key: Array, state: _State) -> Array:
    return jax.random.split(jax.random.fold_in(key, state.count))


@compiled
def _project(
    key: Array, about: AboutOrigins, state: _State, alpha: Array
) -> tuple[Array, _State, _Subspace]:
    """A key for the search, the state with the new filter and coordinates, and the subspace."""
    (search_key, filter_key), X, tree = _keys(key, state), about.offsets, about.tree
    edges, used, width = about.edges, tree.count - 1, state.rows.shape[1]
    columns, room = jnp.arange(width, dtype=jnp.int32), len(edges) - 1
    known = jnp.where(columns[None, :room] < used, subspace.basis_of(edges[1:]), 0)
    filter = subspace.with_new_directions(filter_key, X, state.filter, known)

    # The edges that are used come first. They displace as many shifts, which the bound does not need.
    # Only groups have one, so the empty ones go last.
    shifts = state.shifts[jnp.argsort(~(state.shifts != 0).any(-1))]
    vectors = jnp.vstack([edges[1:], filter.findings.top.T, state.means.offsets, shifts])
    basis = subspace.basis_of(vectors[columns + jnp.where(columns < used, 0, room - used)])
    scaled = subspace.scaled_coordinates(X, basis)
    offsets = subspace.coordinates(X, scaled)
    # Edge i lies in the span of the first i columns, and has only rounding in the others.
    edges = jnp.tril(matmul(edges, basis), -1)
    points = origins.positions(tree, edges)
    rows = jnp.where(X.usable[:, None], points[tree.labels] + offsets, offsets)

    balls = about.balls
    blurred = state.blurred | origins.is_blurred(balls, tree, points, edges, offsets[balls.probes])
    along_top = lax.dynamic_slice_in_dim(scaled, used, filter.findings.top.shape[1], axis=1)
    space = _Subspace(basis=basis, points=points, had_ended=~filter.going)
    leverages = subspace.leverages(X, filter.weights, along_top)
    filter = filter_step(functools.partial(subspace.cap_leverage, X, alpha), filter, leverages)
    means = points[state.means.home] + matmul(state.means.offsets, basis)
    found = dataclasses.replace(state.found, means=means)
    state = dataclasses.replace(state, filter=filter, rows=rows, found=found, blurred=blurred)
    return search_key, state, space


@compiled
def _learn(X: Sparse, about: AboutOrigins, state: _State, space: _Subspace) -> _State:
    # Very few rows go through their span within an iteration, where a blurred list is still a list.
    blurred = state.found.status == Status.BLURRED
    count, ended = state.count + 1, ~state.filter.going
    found = dataclasses.replace(state.found, status=jnp.where(blurred, 0, state.found.status))
    state = dataclasses.replace(state, found=found, blurred=state.blurred | blurred)
    means = lift.lifted(found, about.tree, space.points, space.basis)
    left = state.left - space.had_ended.astype(jnp.int32)
    in_time = ended | (count < _ITERATIONS_FOR_A_BIT * jnp.finfo(X.dtype).bits)
    going = (left > 0) & in_time & (found.status == Status.SUCCESS)
    given = X, about.origins, state.rows, found, means
    shifts = loops.update_if(going & ended, lambda *x: lift.shifts(*x[:-1]), state.shifts, *given)
    return dataclasses.replace(
        state, means=means, shifts=shifts, count=count, left=left, going=going
    )


@compiled
def _end(key: Array, X: Sparse, about: AboutOrigins, state: _State) -> Candidates:
    key = _keys(key, state)[0]
    found = lift.described(key, X, about, rows=state.rows, found=state.found, entries=state.means)
    status = first_failure(
        (found.status != Status.SUCCESS, found.status),
        (state.filter.going, Status.ITERATION_LIMIT),
        (state.blurred, Status.BLURRED),
    )
    return dataclasses.replace(found, status=status)
