"""The cover: every core of the search gets an entry that stands for it.

The error bound rests on the search and on this step alone; `docs/guarantees.md` derives it.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jldme._entries import STANDARD_ERRORS, Entries
from jldme._internal import loops
from jldme._internal.records import choose, put, record, take
from jldme._numerics import as_scale, norm, usable_rows
from jldme._refinement.tree import WHOLE
from jldme._rows.nearest import nearest_point
from jldme._rows.tiles import cell_maxima, cell_sums
from jldme._weights import quantile

# An entry stands for a core within this many of its spreads, but no more than 1 / sqrt(alpha)...
_SPREADS = 2.0
# ...or within this part of the error that would be allowed if the core's rows were the inliers.
_ALLOWANCE = 0.5
# A group labels rows. If a core would miss it too, its loss counts as this many ranges more.
_GROUP_LOSS = 1.0
# A Gaussian's spread is at most 1.66 times that of its half, which is the case in one dimension.
_WIDER = 1.7
# By Markov's inequality, three quarters of a group's rows lie within this many radii of its mean.
_RADII = 2.0
# A single row may be a whole unit, and says nothing of how far the other honest rows are.
_OVER_A_UNIT = 1.01
# Among equal losses the lighter entry goes. This only breaks ties.
_TIE = 1e-3


def tolerance(cores: Entries, alpha: Array) -> Array:
    """How near an entry must be to stand for each core. Nothing but the core itself sets that."""
    typical = cores.radius / cores.means.shape[-1] ** 0.5
    most = lax.rsqrt(alpha)
    return jnp.maximum(jnp.minimum(_SPREADS, most) * cores.spread, _ALLOWANCE * most * typical)


def _distances(entries: Entries, point: Array) -> Array:
    lengths = jnp.minimum(norm(entries.means - point[None]), jnp.finfo(point.dtype).max)
    return jnp.where(entries.valid, lengths, jnp.inf)


def nearest_counts(X: Array, cores: Entries) -> Array:
    """How many usable rows have each core for their nearest."""
    labels = nearest_point(X, cores.means, cores.valid)
    return cell_sums(usable_rows(X).astype(X.dtype), labels, len(cores.weight))


def unit_radii(cores: Entries, weights: Array, alpha: Array) -> Array:
    """For each core, the least radius within which the cores' `weights` exceed a unit, `alpha / 2`."""
    return loops.map_in_batches(
        lambda mean: quantile(_distances(cores, mean), weights, _OVER_A_UNIT * alpha / 2),
        cores.means,
        cores.means.size,
    )


@record
class _Service:
    """The `slot` of a core's nearest entry, its distance `first`, and the next distance `second`."""

    slot: Array
    first: Array
    second: Array


def _service(entries: Entries, core: Array) -> _Service:
    lengths = _distances(entries, core)
    slot = lengths.argmin().astype(jnp.int32)
    others = jnp.where(jnp.arange(len(lengths)) == slot, jnp.inf, lengths)
    return _Service(slot=slot, first=lengths.min(), second=others.min())


@record
class _Covering:
    """A cover under way.

    Attributes:
        entries: The list.
        group: Which of its entries are still groups.
        locked: Which slots may no longer be given away, among them those beyond the list's length.
        service: How the list serves each core.
        stale: The cores for which that has to be looked up again.
        waiting: The cores that the present phase has yet to visit.
    """

    entries: Entries
    group: Array
    locked: Array
    service: _Service
    stale: Array
    waiting: Array


def _refreshed(state: _Covering, cores: Entries) -> _Covering:
    def look(state: _Covering) -> _Covering:
        j = state.stale.argmax()
        service = put(state.service, j, _service(state.entries, cores.means[j]))
        return dataclasses.replace(state, service=service, stale=state.stale.at[j].set(False))

    return loops.while_loop(lambda state: state.stale.any(), look, state)


def _with_core(state: _Covering, cores: Entries, j: Array, slot: Array) -> _Covering:
    """The state with core j in that slot."""
    old, new = state.service, _distances(cores, cores.means[j])
    evicted = take(state.entries, slot)
    # Two roundings of one distance may differ, so cores on the border are looked up too.
    relied = _distances(cores, evicted.means) * (1 - _TIE) <= old.second
    service = _Service(
        slot=jnp.where(new < old.first, slot, old.slot),
        first=jnp.minimum(old.first, new),
        second=jnp.clip(new, old.first, old.second),
    )
    return dataclasses.replace(
        state,
        entries=put(state.entries, slot, take(cores, j)),
        group=state.group.at[slot].set(False),
        service=service,
        stale=evicted.valid & cores.valid & relied,
    )


def _harms(state: _Covering, cores: Entries, gaps: Array, ranges: Array) -> Array:
    """For each slot, the most that any core would lose with it, as a multiple of that core's range.

    `gaps` are the cores' distances from the core that would take the slot.
    """
    service = state.service
    moved = jnp.where(cores.valid, jnp.minimum(service.second, gaps) - service.first, 0)
    losses = jnp.where(moved > 0, as_scale(moved / ranges), 0)
    return cell_maxima(losses, service.slot, len(state.group))


@record
class _Visit:
    """Core j is offered a `slot`, and is `listed` there or not. It `locks` the slot, or does not.

    The cores that are `done` need no visit in this phase.
    """

    j: Array
    slot: Array
    listed: Array
    locks: Array
    done: Array


def _serve_anchor(state: _Covering, cores: Entries, ranges: Array) -> _Visit:
    """The waiting core of shortest range gets an entry within that range, whatever has to go."""
    j = jnp.where(state.waiting, ranges, jnp.inf).argmin()
    gaps, served = _distances(cores, cores.means[j]), state.service.first[j] <= ranges[j]
    harms = _harms(state, cores, gaps, ranges)
    # First go the slots that nothing needs, then the groups that no core would miss, then the rest.
    group = state.group.astype(harms.dtype)
    price = jnp.where(harms > 0, 2 + harms + _GROUP_LOSS * group, group)
    slot = jnp.where(state.locked, jnp.inf, price + _TIE * state.entries.weight).argmin()
    return _Visit(
        j=j,
        slot=jnp.where(served, state.service.slot[j], slot.astype(jnp.int32)),
        listed=~served & ~state.locked[slot],
        locks=served | ~state.locked[slot],
        done=gaps - ranges[j] <= ranges,
    )


def _variation(cores: Entries) -> Array:
    """How far a core may lie from the mean of a group that it is one side of, or a random draw from."""
    error = lax.rsqrt(jnp.maximum(cores.count, 1))
    return jnp.hypot(cores.spread * (1 + STANDARD_ERRORS * error), cores.radius * error)


def _group_samples(state: _Covering, cores: Entries, tolerances: Array) -> Array:
    """Which cores look like a part of some group: they are near its mean, and not much tighter.

    Such a core says nothing new, and would only give `select` a noisier mean to pick.
    """

    def is_sample(given: tuple[Entries, Array]) -> Array:
        core, tolerance = given
        near = _distances(state.entries, core.means) <= jnp.minimum(_variation(core), tolerance)
        return (state.group & near & (state.entries.spread <= _WIDER * _variation(core))).any()

    return loops.map_in_batches(is_sample, (cores, tolerances), state.entries.means.size)


@record
class _Limits:
    """The cores' `ranges` and `tolerances`, and for each entry whether it is `in_range` of any core."""

    ranges: Array
    tolerances: Array
    in_range: Array


def _serve_worst(state: _Covering, cores: Entries, limits: _Limits, alpha: Array) -> _Visit:
    """The core that is farthest from the list for its range gets a slot that no core would miss.

    A group stays if its mean is in range of some core, or the cores of a heavy group would crowd out
    the entry that labels their rows. It also stays unless the core is beyond its tolerance, and
    farther from the list than the group's rows are from their mean, for they may be several lumps. An
    alternative that is heavy enough to be all the honest rows stays if the core is within its
    tolerance of an entry that is about as tight.
    """
    first, entries = state.service.first, state.entries
    j = jnp.where(state.waiting, first / limits.ranges, -jnp.inf).argmax()
    harms = _harms(state, cores, _distances(cores, cores.means[j]), limits.ranges)
    tolerable = first[j] <= limits.tolerances[j]
    alike = entries.spread[state.service.slot[j]] <= _WIDER * _variation(cores)[j]
    heavy = tolerable & alike & (entries.weight >= WHOLE * alpha)
    needed = tolerable | limits.in_range | (first[j] <= _RADII * entries.radius)
    kept = jnp.where(state.group, needed, heavy)
    spare = ~state.locked & ~kept & (harms == 0) & (first[j] > 0)
    price = state.group.astype(harms.dtype) + _TIE * entries.weight
    slot = jnp.where(spare, price, jnp.inf).argmin().astype(jnp.int32)
    done = jnp.arange(len(first), dtype=j.dtype) == j
    return _Visit(j=j, slot=slot, listed=spare[slot], locks=spare[slot], done=done)


def _after(state: _Covering, cores: Entries, visit: _Visit) -> _Covering:
    state = dataclasses.replace(
        choose(visit.listed, _with_core(state, cores, visit.j, visit.slot), state),
        locked=state.locked.at[visit.slot].max(visit.locks),
        waiting=state.waiting & ~visit.done,
    )
    return _refreshed(state, cores)


def covered(
    entries: Entries,
    group: Array,
    cores: Entries,
    *,
    alpha: Array,
    longest: Array,
    weigh: Callable[[Entries], Array],
) -> Entries:
    """Give the cores slots, in two phases. Only groups keep their reach.

    First, if the free slots are too few for the cores that have no entry within their tolerance,
    every anchor gets an entry within its range. Then the worst-served cores get the slots that no
    core would miss. `weigh` shares out the rows among the cores.
    """
    tolerances = as_scale(tolerance(cores, alpha))
    beyond_the_end = jnp.arange(len(group)) >= longest
    service = loops.map_in_batches(
        lambda core: _service(entries, core), cores.means, entries.means.size
    )
    unserved = cores.valid & (service.first > tolerances)
    crowded = unserved.sum() > (~entries.valid & ~beyond_the_end).sum()
    # Otherwise the second phase serves all of those first, and tolerances can stand in for ranges.
    radii = loops.update_if(
        crowded, lambda cores, _: unit_radii(cores, weigh(cores), alpha), tolerances, cores
    )
    ranges = as_scale(jnp.maximum(radii, tolerances))
    in_range = loops.map_in_batches(
        lambda mean: (_distances(cores, mean) <= ranges).any(), entries.means, cores.means.size
    )
    limits = _Limits(ranges=ranges, tolerances=tolerances, in_range=in_range)

    def anchor(state: _Covering) -> _Covering:
        return _after(state, cores, _serve_anchor(state, cores, ranges))

    def worst(state: _Covering) -> _Covering:
        return _after(state, cores, _serve_worst(state, cores, limits, alpha))

    state = _Covering(
        entries=entries,
        group=group & entries.valid,
        locked=beyond_the_end,
        service=service,
        stale=jnp.zeros_like(unserved),
        waiting=cores.valid & crowded,
    )
    # In either phase, every visit takes a core out of `waiting`.
    state = loops.while_loop(lambda state: state.waiting.any(), anchor, state)
    state = dataclasses.replace(
        state, waiting=cores.valid & ~_group_samples(state, cores, tolerances)
    )
    state = loops.while_loop(lambda state: state.waiting.any(), worst, state)
    reach = jnp.where(state.group, as_scale(state.entries.reach), 0)
    return dataclasses.replace(state.entries, reach=reach)
