"""The cover: every core of the search gets an entry near it.

The cells, the tree and the pass are heuristics, and may lose the one core that is near the honest mean.
The cover restores it. So the error bound rests on the search and on this step alone; "The cover" in
`docs/guarantees.md` has the proof. Each core has two lengths:

- its *tolerance*, within which an entry is as good as the core itself;
- its *service radius*, as in facility location: the larger of that and the radius within which the
  cores hold a unit of weight.

Phase one gives every core an entry within three service radii. Phase two gives the spare slots to the
cores that are farthest from the list, and moves no core farther from it.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jldme._alpha import SLACK
from jldme._entries import STANDARD_ERRORS, Entries, as_table, from_table
from jldme._internal import loops
from jldme._internal.records import choose, put, record
from jldme._numerics import as_scale, norm
from jldme._refinement.tree import WHOLE
from jldme._rows.dense import Dense
from jldme._rows.nearest import nearest_point
from jldme._rows.tiles import cell_maxima, cell_sums
from jldme._weights import quantile

# The two factors in `tolerance`. The second is the part of the allowed error that the cover may use up.
_SPREADS, _ALLOWANCE = 2.0, 0.5
# A Gaussian's spread is at most 1.66 times that of either half of it, with equality in one dimension.
_WIDER = 1.7
# By Markov's inequality, three quarters of a group's rows lie within this many radii of its mean.
_RADII = 2.0
# A service radius must hold this many units. A single row may be exactly one, and says nothing of how
# far the other honest rows are.
_OVER_A_UNIT = 1.01
# Among slots of equal price, the lighter entry goes. An entry's weight counts with this factor.
_TIE = 1e-3


def tolerance(cores: Entries, alpha: Array) -> Array:
    """`max(min(2, 1 / sqrt(alpha)) spread, radius / (2 sqrt(alpha d)))`, for each core.

    It depends on the core's own rows alone, and is `O(sigma / sqrt(alpha))` if those are cheap.
    """
    typical = cores.radius / cores.means.shape[-1] ** 0.5
    most = lax.rsqrt(alpha)
    return jnp.maximum(jnp.minimum(_SPREADS, most) * cores.spread, _ALLOWANCE * most * typical)


def _distances(entries: Entries, point: Array) -> Array:
    lengths = jnp.minimum(norm(entries.means - point[None]), jnp.finfo(point.dtype).max)
    return jnp.where(entries.valid, lengths, jnp.inf)


def nearest_weights(X: Dense, cores: Entries) -> Array:
    """The weight of the usable rows that have each core for their nearest."""
    labels = nearest_point(X.values, cores.means, cores.valid)
    return cell_sums(X.weigh(X.usable), labels, len(cores.weight))


def unit_radii(cores: Entries, weights: Array, alpha: Array) -> Array:
    """For each core, the least radius within which the cores' `weights` exceed a unit, `alpha / 2`."""
    return loops.map_in_batches(
        lambda mean: quantile(_distances(cores, mean), weights, _OVER_A_UNIT * alpha / 2),
        cores.means,
        cores.means.size,
    )


@record
class _Nearest:
    """The `slot` of a core's nearest entry, its distance `first`, and the next distance `second`."""

    slot: Array
    first: Array
    second: Array


def _nearest(entries: Entries, core: Array) -> _Nearest:
    lengths = _distances(entries, core)
    slot = lengths.argmin().astype(jnp.int32)
    others = jnp.where(jnp.arange(len(lengths), dtype=jnp.int32) == slot, jnp.inf, lengths)
    return _Nearest(slot=slot, first=lengths.min(), second=others.min())


@record
class _Covering:
    """A cover under way.

    Attributes:
        table: The list.
        group: Which of its entries are still groups.
        locked: Which slots may no longer be given away, among them those beyond the list's length.
        nearest: Each core's nearest entries.
        stale: The cores for which those have to be found again.
        waiting: The cores that the present phase has yet to visit.
    """

    table: Array
    group: Array
    locked: Array
    nearest: _Nearest
    stale: Array
    waiting: Array

    @property
    def entries(self) -> Entries:
        return from_table(self.table)


def _with_core(state: _Covering, cores: Entries, j: Array, slot: Array, wanted: Array) -> _Covering:
    """The state with core j in that slot, if that is `wanted`."""
    # Otherwise XLA repeats the choice of the slot in every kernel below.
    slot, wanted = lax.optimization_barrier((slot, wanted))
    old, new = state.nearest, _distances(cores, cores.means[j])
    evicted = from_table(state.table[slot])
    # Only cores that had the evicted entry among their nearest two need a new search. Two roundings of
    # one distance may differ, so those on the border get one too.
    affected = _distances(cores, evicted.means) * (1 - _TIE) <= old.second
    changed = dataclasses.replace(
        state,
        table=put(state.table, slot, as_table(cores)[j]),
        group=state.group.at[slot].set(False),
        nearest=_Nearest(
            slot=jnp.where(new < old.first, slot, old.slot),
            first=jnp.minimum(old.first, new),
            second=jnp.clip(new, old.first, old.second),
        ),
        stale=evicted.valid & cores.valid & affected,
    )

    def refresh_one(state: _Covering) -> _Covering:
        i = state.stale.argmax()
        nearest = put(state.nearest, i, _nearest(state.entries, cores.means[i]))
        return dataclasses.replace(state, nearest=nearest, stale=state.stale.at[i].set(False))

    return loops.while_loop(lambda s: s.stale.any(), refresh_one, choose(wanted, changed, state))


def _harms(state: _Covering, cores: Entries, gaps: Array, service_radii: Array) -> Array:
    """For each slot, the most that a core's distance from the list would grow without it.

    That is in service radii. `gaps` are the cores' distances from the core that would take the slot.
    """
    nearest = state.nearest
    moved = jnp.where(cores.valid, jnp.minimum(nearest.second, gaps) - nearest.first, 0)
    losses = jnp.where(moved > 0, as_scale(moved / service_radii), 0)
    return cell_maxima(losses, nearest.slot, len(state.group))


def _phase_one(state: _Covering, cores: Entries, service_radii: Array) -> _Covering:
    """Give every waiting core an entry within three service radii, whatever has to go for that.

    This builds a greedy net. The waiting core of least radius is its next point. That locks an entry
    within its radius, or else takes a slot itself. All cores whose balls meet its ball are then done.
    The net's balls are disjoint and hold a unit each, so it has no more points than there are slots.
    """

    def add_net_point(state: _Covering) -> _Covering:
        j = jnp.where(state.waiting, service_radii, jnp.inf).argmin()
        gaps, served = _distances(cores, cores.means[j]), state.nearest.first[j] <= service_radii[j]
        harms = _harms(state, cores, gaps, service_radii)
        # First go the slots that no core would miss, alternatives before groups. Then go the others, by
        # their harm.
        price = jnp.where(harms > 0, 2 + harms, state.group.astype(harms.dtype))
        cheapest = jnp.where(state.locked, jnp.inf, price + _TIE * state.entries.weight).argmin()
        slot = jnp.where(served, state.nearest.slot[j], cheapest.astype(jnp.int32))
        state = _with_core(state, cores, j, slot, ~served & ~state.locked[slot])
        return dataclasses.replace(
            state,
            locked=state.locked.at[slot].set(True),
            waiting=state.waiting & ~(gaps - service_radii[j] <= service_radii),
        )

    return loops.while_loop(lambda state: state.waiting.any(), add_net_point, state)


def _variation(cores: Entries) -> Array:
    """How far a core may lie from the mean of a group that it is one side of, or a random sample of."""
    error = lax.rsqrt(jnp.maximum(cores.count, 1))
    return jnp.hypot(cores.spread * (1 + STANDARD_ERRORS * error), cores.radius * error)


def _parts_of_groups(state: _Covering, cores: Entries, tolerances: Array) -> Array:
    """Which cores look like a part of some group: they are near its mean, and not much tighter.

    Such a core says nothing new, and would only give `select` a noisier mean to pick.
    """

    def is_part(given: tuple[Entries, Array]) -> Array:
        core, tolerance = given
        near = _distances(state.entries, core.means) <= jnp.minimum(_variation(core), tolerance)
        return (state.group & near & (state.entries.spread <= _WIDER * _variation(core))).any()

    return loops.map_in_batches(is_part, (cores, tolerances), state.entries.means.size)


def _phase_two(
    state: _Covering, cores: Entries, service_radii: Array, tolerances: Array, alpha: Array
) -> _Covering:
    """Give the slots that no core would miss to the cores that are farthest from the list."""
    serves_a_core = loops.map_in_batches(
        lambda mean: (_distances(cores, mean) <= service_radii).any(),
        state.entries.means,
        cores.means.size,
    )

    def kept_from(j: Array, state: _Covering) -> Array:
        """The entries that stay, though no core would miss them, when core j asks for a slot."""
        entries, distance = state.entries, state.nearest.first[j]
        tolerable = distance <= tolerances[j]
        # A group labels rows, so the cores of a heavy group must not crowd it out. Nor must the lumps
        # of a class crowd out its mean, and those lie within about two radii of it.
        needed_group = tolerable | serves_a_core | (distance <= _RADII * entries.radius)
        # An alternative that is heavy enough to be all the honest rows may be the mean of a class. It
        # stays if the core has an entry that is as good. It also stays if it is the core's own entry,
        # within its service radius: such a core has under a unit of rows, and may be a lump of that
        # class.
        slot = state.nearest.slot[j]
        alike = entries.spread[slot] <= _WIDER * _variation(cores)[j]
        own = (jnp.arange(len(state.group), dtype=slot.dtype) == slot) & (
            distance <= service_radii[j]
        )
        heavy = entries.weight >= WHOLE * alpha * SLACK
        needed_alternative = heavy & jnp.where(tolerable, alike, own)
        return jnp.where(state.group, needed_group, needed_alternative)

    def visit_farthest(state: _Covering) -> _Covering:
        distances = state.nearest.first
        j = jnp.where(state.waiting, distances / service_radii, -jnp.inf).argmax()
        harms = _harms(state, cores, _distances(cores, cores.means[j]), service_radii)
        spare = ~state.locked & ~kept_from(j, state) & (harms == 0) & (distances[j] > 0)
        price = state.group.astype(harms.dtype) + _TIE * state.entries.weight
        slot = jnp.where(spare, price, jnp.inf).argmin().astype(jnp.int32)
        state = _with_core(state, cores, j, slot, spare[slot])
        return dataclasses.replace(
            state,
            locked=state.locked.at[slot].max(spare[slot]),
            waiting=state.waiting.at[j].set(False),
        )

    waiting = cores.valid & ~_parts_of_groups(state, cores, tolerances)
    state = dataclasses.replace(state, waiting=waiting)
    return loops.while_loop(lambda state: state.waiting.any(), visit_farthest, state)


def covered(
    entries: Entries,
    group: Array,
    cores: Entries,
    *,
    alpha: Array,
    longest: Array,
    weigh: Callable[[Entries], Array],
) -> Entries:
    """The list after both phases, in its first `longest` slots. Only groups keep their reach.

    `weigh(cores)` gives the fraction of all rows that are nearest to each core.
    """
    tolerances = as_scale(tolerance(cores, alpha))
    beyond_the_end = jnp.arange(len(group), dtype=jnp.int32) >= longest
    nearest = loops.map_in_batches(
        lambda core: _nearest(entries, core), cores.means, entries.means.size
    )
    # Service radii and phase one are needed only when there are more uncovered cores than free slots.
    # Otherwise phase two gives each of those cores a slot, and tolerances stand in for the radii.
    uncovered = cores.valid & (nearest.first > tolerances)
    crowded = uncovered.sum() > (~entries.valid & ~beyond_the_end).sum()
    radii = loops.update_if(
        crowded, lambda cores, _: unit_radii(cores, weigh(cores), alpha), tolerances, cores
    )
    service_radii = as_scale(jnp.maximum(radii, tolerances))

    state = _Covering(
        table=as_table(entries),
        group=group & entries.valid,
        locked=beyond_the_end,
        nearest=nearest,
        stale=jnp.zeros_like(uncovered),
        waiting=cores.valid & crowded,
    )
    state = _phase_one(state, cores, service_radii)
    state = _phase_two(state, cores, service_radii, tolerances, alpha)
    reach = jnp.where(state.group, as_scale(state.entries.reach), 0)
    return dataclasses.replace(state.entries, reach=reach)
