"""The cover: every core of the search gets an entry that stands for it.

The error bound rests on the search and on this step alone; `docs/algorithm.md` derives it.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme import _loops
from jldme._numerics import as_unit, norm
from jldme._record import choose, map_in_batches, put, record, take
from jldme.stages._entries import Entries
from jldme.stages._plan import UNIT

# An entry stands for a core within this many of its spreads, but no more than 1 / sqrt(alpha)...
_SPREADS = 2.0
# ...or within this part of the error that would be allowed if the core's rows were the inliers.
_ALLOWANCE = 0.5
# Claims to a slot. Only their order matters.
_FIRST_CALL, _LAST_CALL = 0.9, 0.5
# They are for the bound, for the range and for the tolerance.
_SWEEPS = 3


@record
class _Covering:
    """The `entries`, which of them are still a `group`, and which are `locked` for some core."""

    entries: Entries
    group: Array
    locked: Array


def tolerance(cores: Entries, alpha: Array) -> Array:
    """How near an entry must be to stand for each core. Nothing but the core itself sets that."""
    typical = cores.radius / cores.means.shape[-1] ** 0.5
    unit = lax.rsqrt(alpha)
    return jnp.maximum(jnp.minimum(_SPREADS, unit) * cores.spread, _ALLOWANCE * unit * typical)


def _gaps(cores: Entries, entries: Entries) -> Array:
    """Each core's distance from the nearest entry, and from the nearest other core."""
    means = jnp.concatenate([entries.means, cores.means])
    valid = jnp.concatenate([entries.valid, cores.valid])
    places = jnp.arange(-len(entries.means), len(cores.means))

    def gaps(j: Array) -> Array:
        distances = jnp.where(valid & (places != j), norm(means - cores.means[j][None]), jnp.inf)
        return jnp.where(jnp.stack([places < 0, places >= 0]), distances[None], jnp.inf).min(-1)

    return map_in_batches(gaps, jnp.arange(len(cores.means)), means.size).T


def _claims(entries: Entries, cores: Entries, enough: Array) -> Array:
    """Each entry's claim to its slot, below 1, given the cores in their turn.

    The sooner a core comes that it is near `enough` for, the higher. If none does, its weight decides.
    """
    urgency = np.linspace(_FIRST_CALL, _LAST_CALL, len(enough), dtype=enough.dtype)

    def claim(mean: Array) -> Array:
        return jnp.where(cores.valid & (norm(cores.means - mean[None]) <= enough), urgency, 0).max()

    called = map_in_batches(claim, entries.means, cores.means.size)
    return jnp.maximum(called, _LAST_CALL * entries.weight)


def cover(entries: Entries, group: Array, cores: Entries, alpha: Array, longest: Array) -> Entries:
    """Restore the cores that no entry stands for. Only groups keep their reach.

    The first sweep gives the bound: each core ends within three times its range or tolerance of
    an entry, at any cost to the entries that no core needs. The others cost no group its slot.
    The second drops that factor of three, first where it is the most. The third brings cores within
    their tolerance.
    """
    near = as_unit(tolerance(cores, alpha))
    to_entry, to_core = _gaps(cores, entries)
    # A core's range is the radius of a ball about it whose cores weigh a unit.
    wide = jnp.maximum(near, as_unit(jnp.where(cores.weight >= UNIT * alpha / 2, 0, to_core)))
    order, count = jnp.argsort(jnp.where(cores.valid, wide, jnp.inf)), cores.valid.sum()
    places = jnp.arange(len(group))
    claim = _claims(entries, take(cores, order), wide[order])

    def visit(i: Array, state: _Covering) -> _Covering:
        sweep, turn, listed = i // count, i % count, state.entries
        first_sweep, last_sweep = sweep == 0, sweep == _SWEEPS - 1
        j = order[jnp.where(first_sweep | last_sweep, turn, count - 1 - turn)]
        enough, slack = jnp.where(last_sweep, near[j], wide[j]), jnp.where(first_sweep, 3.0, 1.0)
        distances = jnp.where(listed.valid, norm(listed.means - cores.means[j][None]), jnp.inf)
        excused = ~last_sweep & (state.locked & (distances / slack <= enough)).any()
        served = distances.min() <= enough
        # A free slot goes first, then an alternative's, then a group's.
        loss = jnp.where(listed.valid, 1 + state.group.astype(alpha.dtype) + claim, 0)
        barred = state.locked | (places >= longest) | (state.group & ~first_sweep)
        slot = jnp.where(served, distances, jnp.where(barred, jnp.inf, loss)).argmin()
        restored = ~excused & ~served & ~barred[slot]
        core = choose(restored, take(cores, j), take(listed, slot))
        return _Covering(
            entries=put(listed, slot, core),
            group=state.group & ~(restored & (places == slot)),
            locked=state.locked | ((places == slot) & ((served & ~excused) | restored)),
        )

    start = _Covering(entries=entries, group=group & entries.valid, locked=jnp.zeros_like(group))
    end = _loops.fori_loop(
        0, jnp.where((cores.valid & (to_entry > near)).any(), _SWEEPS * count, 0), visit, start
    )
    return dataclasses.replace(
        end.entries, reach=jnp.where(end.group, as_unit(end.entries.reach), 0)
    )
