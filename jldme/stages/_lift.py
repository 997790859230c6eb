"""From a list in a subspace back to sparse rows: what its entries' rows are like in all columns."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates, pack
from jldme._internal import loops
from jldme._internal.sparse import Offsets, Sparse
from jldme._numerics import as_scale, divide, gaussian, matmul, norm
from jldme._weights import cheapest, quantile
from jldme.linalg._lanczos import lanczos
from jldme.stages._cells import GROWTH, MOST_STEPS
from jldme.stages._entries import SPREAD_FAILURE
from jldme.stages._moments import LANCZOS_STEPS, deviations
from jldme.stages._nearest import labels_of
from jldme.stages._pass import TAIL

# An entry comes back from the subspace within this many epsilons of its length.
_ROUNDING = 256


def lifted(found: Candidates, basis: Array) -> Array:
    """`(capacity, d)` means; zero in unused slots."""
    return matmul(jnp.where(found.valid[:, None], found.means, 0), basis.T)


def _reach(lengths: Array, members: Array, mean: Array) -> Array:
    """A subspace hides most of a row's length. So a reach grows from the median, until a gap."""
    rounding, members = (
        norm(_ROUNDING * jnp.finfo(mean.dtype).eps * mean),
        members.astype(mean.dtype),
    )

    def grown(_: int, reach: Array) -> Array:
        farthest = jnp.where((members > 0) & (lengths <= reach), lengths, 0).max()
        return as_scale(GROWTH * farthest + rounding)

    median = quantile(lengths, members, members.sum() / 2, rough=True)
    return loops.fori_loop(0, MOST_STEPS, grown, as_scale(GROWTH * median))


def _slots(found: Candidates) -> Array:
    return jnp.arange(len(found.valid), dtype=jnp.int32)


def shifts(X: Sparse, rows: Array, found: Candidates, means: Array) -> Array:
    """`(capacity, d)`, the directions from each group to the mean of its rows.

    With these in the subspace, the next search either finds that mean or sees who has moved it.
    """
    labels = labels_of(found, rows)
    lengths = X.distances(means, labels)
    reach = lax.map(lambda j: _reach(lengths, labels == j, means[j]), _slots(found))
    offsets = Offsets.of(X, jnp.where(lengths <= reach[labels], labels, -1), means, reach)
    return matmul(jnp.ones(len(X), X.dtype), offsets).reshape(means.shape)


def described(key: Array, X: Sparse, rows: Array, found: Candidates, means: Array) -> Candidates:
    """The list with these means, and with its lengths taken in all columns.

    The rows behind an alternative are those nearest to it in the subspace, up to its weight.
    """
    labels, lengths, usable = labels_of(found, rows), X.distances(means).T, X.usable.astype(X.dtype)

    def behind(j: Array) -> tuple[Array, Array]:
        near = jnp.where(X.usable, jnp.fmin(norm(rows - found.means[j][None]), jnp.inf), jnp.inf)
        nearest = cheapest(near, usable, found.weight[j] * len(X), rough=True) > 0
        members = found.valid[j] & jnp.where(found.is_group[j], labels == j, nearest)
        reach = _reach(lengths[j], members, means[j])
        return members & (lengths[j] <= reach), reach

    members, reach = lax.map(behind, _slots(found))
    shares = divide(members.astype(X.dtype), members.sum(-1, keepdims=True).astype(X.dtype))
    trace = (shares * jnp.square(jnp.where(members, lengths / reach[:, None], 0))).sum(-1)
    # Rows and means over the reach. That includes their rounding, so these are moderate.
    unit, centres = X.over(X.sizes), means / reach[:, None]
    sizes = jnp.where(members, as_scale(X.sizes)[None] / reach[:, None], 0)

    def moments(block: Array) -> Array:
        along = shares * (
            sizes * matmul(unit, block).T - (centres * block.T).sum(-1, keepdims=True)
        )
        return (matmul(sizes * along, unit) - along.sum(-1, keepdims=True) * centres).T

    krylov = lanczos(moments, gaussian(key, means.shape, X.dtype).T, LANCZOS_STEPS)
    radius, spread, bound = reach[None] * deviations(krylov, trace, SPREAD_FAILURE)
    reach = jnp.where(found.is_group, jnp.maximum(reach, radius + TAIL * spread), 0)
    return pack(
        means, spread=bound, radius=radius, reach=reach, weight=found.weight, status=found.status
    )
