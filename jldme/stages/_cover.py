"""The cover: every core of the search gets an entry that stands for it.

The error bound rests on the search and on this step alone; `docs/guarantees.md` derives it.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import choose, put, record, take
from jldme._numerics import as_scale, norm, usable_rows
from jldme._weights import quantile
from jldme.stages._entries import Entries
from jldme.stages._moments import cell_maxima, cell_sums

# An entry stands for a core within this many of its spreads, but no more than 1 / sqrt(alpha)...
_SPREADS = 2.0
# ...or within this part of the error that would be allowed if the core's rows were the inliers.
_ALLOWANCE = 0.5
# A group labels rows, so losing one counts as moving a core by this many of its ranges.
_GROUP_LOSS = 1.0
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


@record
class _Labels:
    """Each row's nearest core so far, and its `distance`."""

    core: Array
    distance: Array


def nearest_counts(X: Array, cores: Entries) -> Array:
    """How many usable rows have each core for their nearest, by exact differences."""

    def compare(j: Array, best: _Labels) -> _Labels:
        new = _Labels(core=jnp.full_like(best.core, j), distance=norm(X - cores.means[j][None]))
        return choose(cores.valid[j] & (new.distance < best.distance), new, best)

    none = _Labels(
        core=jnp.full(len(X), -1, jnp.int32), distance=jnp.full(len(X), jnp.inf, X.dtype)
    )
    labels = loops.fori_loop(0, len(cores.weight), compare, none).core
    return cell_sums(usable_rows(X).astype(X.dtype), labels, len(cores.weight))


def ranges(cores: Entries, weights: Array, alpha: Array) -> Array:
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
        locked: Which may no longer be evicted.
        service: How the list serves each core.
        stale: The cores for which that has to be looked up again.
        open: The cores that may yet become anchors.
        waiting: The cores that may yet get a spare slot.
    """

    entries: Entries
    group: Array
    locked: Array
    service: _Service
    stale: Array
    open: Array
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


def covered(
    entries: Entries,
    group: Array,
    cores: Entries,
    *,
    alpha: Array,
    longest: Array,
    weigh: Callable[[Entries], Array],
) -> Entries:
    """Restore the cores that no entry stands for. Only groups keep their reach.

    Anchors come first: cores whose ranges are disjoint, taken from the shortest. Each gets an entry
    within its range, in the slot whose loss does other cores the least harm. The remaining cores
    get only slots that no core misses. `weigh` shares out the rows among the cores.
    """
    near, places = as_scale(tolerance(cores, alpha)), jnp.arange(len(group))
    service = loops.map_in_batches(
        lambda core: _service(entries, core), cores.means, entries.means.size
    )
    unserved = cores.valid & (service.first > near)
    # Ranges only matter if the slots do not go round.
    crowded = unserved.sum() > (~entries.valid & (places < longest)).sum()
    wide = loops.update_if(
        crowded, lambda cores, _: ranges(cores, weigh(cores), alpha), near, cores
    )
    wide = as_scale(jnp.maximum(wide, near))

    def needy(state: _Covering) -> Array:
        return state.waiting & (state.service.first > near)

    def visit(state: _Covering) -> _Covering:
        service, anchor = state.service, state.open.any()
        urgency = jnp.where(needy(state), service.first / wide, -jnp.inf)
        j = jnp.where(anchor, jnp.where(state.open, -wide, -jnp.inf), urgency).argmax()
        gaps = _distances(cores, cores.means[j])
        served = anchor & (service.first[j] <= wide[j])

        moved = jnp.where(cores.valid, jnp.minimum(service.second, gaps) - service.first, 0)
        harm = cell_maxima(
            jnp.where(moved > 0, as_scale(moved / wide), 0), service.slot, len(group)
        )
        loss = harm + jnp.where(state.group, _GROUP_LOSS, 0).astype(harm.dtype)
        allowed = ~state.locked & (places < longest) & (anchor | (loss == 0))
        price = jnp.where(loss > 0, 1 + loss, 0) + _TIE * state.entries.weight
        slot = jnp.where(allowed, price, jnp.inf).argmin().astype(jnp.int32)
        restored = ~served & allowed[slot]

        place = jnp.where(served, service.slot[j], slot)
        state = dataclasses.replace(
            choose(restored, _with_core(state, cores, j, slot), state),
            locked=state.locked | ((places == place) & (served | restored)),
            open=state.open & (gaps - wide[j] > wide),
            waiting=state.waiting.at[j].min(anchor),
        )
        return _refreshed(state, cores)

    start = _Covering(
        entries=entries,
        group=group & entries.valid,
        locked=jnp.zeros_like(group),
        service=service,
        stale=jnp.zeros_like(unserved),
        open=cores.valid & crowded,
        waiting=cores.valid,
    )
    # Every visit takes one core out of `open` or out of `waiting`.
    end = loops.while_loop(lambda state: state.open.any() | needy(state).any(), visit, start)
    return dataclasses.replace(
        end.entries, reach=jnp.where(end.group, as_scale(end.entries.reach), 0)
    )
