"""Sweeps: one short list from many."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._candidates import Candidates, pack
from jldme._driver.programs import compiled
from jldme._inputs import checks
from jldme._inputs.lists import check_candidates, check_precision
from jldme._numerics import divide
from jldme._rows.nearest import spread_out
from jldme._status import Status


def pool(candidates: Candidates | Sequence[Candidates], *, tol: float | Array = 0.25) -> Candidates:
    """Join several lists into one, and drop the repeats.

    The groups of the result label each row once. They are those of the member that has the most, and
    any of another member that lie out of their reach. All other entries become alternatives, and of
    near repeats the one with the least spread for its weight stays. Members that failed are skipped;
    the status is a failure only if all did.

    Args:
        candidates: A batch of lists from `jax.vmap`, or a sequence of lists, with the same d.
        tol: An entry is dropped only if one that is kept lies within `tol` times its spread, so the
            best error grows by no more than that.

    Returns:
        `Candidates`, whose capacity is the sum of the members'.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> lists = [jldme.output_list(jax.random.key(i), data.X, 0.1) for i in range(3)]
        >>> int(jldme.pool(lists).is_group.sum())
        10
    """
    members = list(candidates) if isinstance(candidates, Sequence) else [candidates]
    if not members:
        raise ValueError("candidates is empty. Pass at least one list.")
    for member in members:
        check_candidates(member)
        check_precision(member)
        checks.check_columns(
            member.means, "candidates", members[0].means.shape[-1], "its first list"
        )
    return _pool(members, checks.as_tolerance(tol))


def _distinct_groups(every: Candidates, member: Array) -> Array:
    """Which entries stay groups. Those of one `member` share no rows, but those of two may."""

    def sharing_rows(j: Array) -> Array:
        return jnp.where(member == member[j], -jnp.inf, jnp.maximum(every.reach, every.reach[j]))

    # The member with the most groups has told the most rows apart, so it comes first.
    counts = jnp.zeros_like(member).at[member].add(every.is_group.astype(member.dtype))
    order = jnp.argsort(-counts[member], stable=True)
    return spread_out(every.means, every.is_group, order, sharing_rows)


@compiled
def _pool(members: list[Candidates], tol: Array) -> Candidates:
    every = jax.tree.map(lambda *fields: jnp.concatenate([x.ravel() for x in fields]), *members)
    means = every.means.reshape(len(every.valid), -1)
    capacities = [each.valid.shape[-1] for each in members for _ in range(each.status.size)]
    member = jnp.asarray(np.repeat(np.arange(len(capacities), dtype=np.int32), capacities))
    groups = _distinct_groups(dataclasses.replace(every, means=means), member)
    order = jnp.lexsort((divide(every.spread, jnp.sqrt(every.weight)), ~groups))
    spacings = jnp.where(groups, -jnp.inf, tol * every.spread)  # A group is never dropped.
    kept = spread_out(means, every.valid, order, lambda j: spacings[j])
    status = jnp.where(kept.any(), Status.SUCCESS, every.status[0]).astype(jnp.int32)
    return pack(
        means,
        spread=every.spread,
        radius=every.radius,
        reach=jnp.where(groups, every.reach, 0),
        weight=jnp.where(kept, every.weight, 0),
        status=status,
    )
