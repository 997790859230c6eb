"""Semi-verified estimation: a few trusted rows pick the honest entry."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._driver.placement import on_device, working_dtype
from jldme._driver.programs import compiled
from jldme._driver.streamed import all_rows
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._inputs.lists import rows_for
from jldme._numerics import as_scale, norm
from jldme._rows.interface import DeviceRows


def select(candidates: Candidates, trusted: Any) -> Array:
    """The index of the entry that a few clean rows point to.

    Every two entries meet on the line through them, and the median of the rows along that line
    names the winner. Only one direction counts in each match, so high dimension does no harm, and
    neither does a minority of wild rows. The pick is the entry whose farthest victor is nearest.

    Args:
        candidates: A single list.
        trusted: `(m, d)` honest rows, dense or sparse. Those that are not finite are ignored.

    Returns:
        A scalar index. It is -1 if the list is empty, or if no row is finite under tracing. That
        would index the last entry, so take the mean by `select_mean`.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> index = jldme.select(found, data.X[data.inlier][:5])
        >>> bool((jldme.assign(found, data.X)[data.inlier] == index).all())
        True
    """
    trusted = rows_for(candidates, trusted, "trusted")
    dtype = working_dtype(candidates.means.dtype)
    arguments = candidates.means, candidates.valid, all_rows(trusted, dtype)
    index, any_usable = in_one_program(*lax.stop_gradient(arguments), function=_tournament)
    if not checks.is_traced(any_usable) and not jax.device_get(any_usable):
        raise ValueError("trusted has no finite row within range. Pass at least one clean row.")
    return index


def select_mean(candidates: Candidates, trusted: Any) -> Array:
    """The mean of the entry that `select` picks.

    Args:
        candidates, trusted: As for `select`.

    Returns:
        `(d,)`. Where `select` gives -1 it is NaN, and never another entry.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> data.error(jldme.select_mean(found, data.X[data.inlier][:5])) < 0.1
        True
    """
    index = select(candidates, trusted)
    return entry_or_nan(on_device(candidates.means), index)


@compiled
def entry_or_nan(means: Array, index: Array) -> Array:
    return jnp.where(index >= 0, means[index], jnp.nan)


def _tournament(means: Array, valid: Array, trusted: DeviceRows) -> tuple[Array, Array]:
    means, usable = jnp.where(valid[:, None], means, 0), trusted.usable
    count, lengths = usable.sum(), trusted.distances(means).T

    def farthest_victor(j: Array) -> Array:
        # A row lies `(a^2 - b^2) / (2 gap)` beyond the midpoint, at distances a and b from the ends.
        gaps, a, b = norm(means - means[j][None]), lengths[j][None], lengths
        beyond = jnp.nan_to_num((a - b) / as_scale(gaps)[:, None] * (a / 2 + b / 2))
        beyond = jnp.sort(jnp.where(usable[None], beyond, jnp.inf), axis=-1)
        median = beyond[:, (count - 1) // 2] / 2 + beyond[:, count // 2] / 2
        return jnp.where(valid & (median > 0), jnp.nan_to_num(gaps), 0).max()

    index = jnp.where(valid, lax.map(farthest_victor, jnp.arange(len(means))), jnp.inf).argmin()
    return jnp.where(valid.any() & (count > 0), index, -1).astype(jnp.int32), count > 0
