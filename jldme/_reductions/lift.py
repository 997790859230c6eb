"""From a list in a subspace back to sparse rows: what its entries' rows are like in all columns."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates, pack
from jldme._entries import SPREAD_FAILURE, TAIL
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, gaussian, matmul, norm
from jldme._reductions.origins import AboutOrigins, Origins, from_origin, nearest_origins
from jldme._refinement.cells import GROWTH, MOST_STEPS
from jldme._refinement.moments import LANCZOS_STEPS, deviations
from jldme._rows.dense import Dense
from jldme._rows.sparse import Offsets, Sparse
from jldme._weights import cheapest, quantile
from jldme.linalg._lanczos import lanczos
from jldme.linalg._operator import Operator


@record
class Lifted:
    """Entries in all columns: the origin that is each one's `home`, and `offsets` from there."""

    home: Array
    offsets: Array

    def means(self, origins: Array) -> tuple[Array, Array]:
        """`(capacity, d)` means, and how far rounding may have moved each."""
        return from_origin(origins[self.home], self.offsets)


def lifted(found: Candidates, tree: Origins, points: Array, basis: Array) -> Lifted:
    """The list, which is zero in unused slots. `points` are the origins' coordinates."""
    means = jnp.where(found.valid[:, None], found.means, 0)
    home = nearest_origins(tree, points, means)
    return Lifted(home=home, offsets=matmul(means - points[home], basis.T))


def _reach(lengths: Array, members: Array, rounding: Array) -> Array:
    """The reach of an entry whose `members` have these weights and distances, in all columns.

    A row may be near the entry in the subspace and far from it outside. So the reach starts at the
    median distance, and grows as a cell's does until it meets a gap.
    """

    def grown(_: int, reach: Array) -> Array:
        farthest = jnp.where((members > 0) & (lengths <= reach), lengths, 0).max()
        return as_scale(GROWTH * farthest + rounding)

    median = quantile(lengths, members, members.sum() / 2, rough=True)
    return loops.fori_loop(0, MOST_STEPS, grown, as_scale(GROWTH * median))


def _slots(found: Candidates) -> Array:
    return jnp.arange(len(found.valid), dtype=jnp.int32)


def shifts(X: Sparse, origins: Array, rows: Array, found: Candidates, entries: Lifted) -> Array:
    """`(capacity, d)`, the directions from each group to the mean of its rows.

    With these in the subspace, the next search either finds that mean or sees who has moved it.
    """
    labels, (means, rounding) = Dense(values=rows).labels(found), entries.means(origins)
    lengths = X.distances(means, labels)
    reach = lax.map(lambda j: _reach(lengths, X.weigh(labels == j), rounding[j]), _slots(found))
    offsets = Offsets.of(X, jnp.where(lengths <= reach[labels], labels, -1), means, reach)
    return matmul(X.weigh(X.usable), offsets).reshape(means.shape)


def _second_moments(about: AboutOrigins, entries: Lifted, shares: Array, reach: Array) -> Operator:
    """The operator that multiplies column j by `sum_i shares[j, i] z z^T`, `z = (x_i - c_j) / reach`.

    To keep its digits, `x_i - c_j` is taken as
    `(row's offset - entry's offset) + (row's origin - entry's origin)`. The offsets are moderate
    multiples of the reach, and the origins are mostly the same.
    """
    members = shares > 0
    Y, origins, own = about.offsets, about.origins, about.tree.labels
    unit, centres = Y.over(Y.sizes), entries.offsets / reach[:, None]
    sizes = jnp.where(members, as_scale(Y.sizes)[None] / reach[:, None], 0)
    away = members & (own[None] != entries.home[:, None])
    of_rows, of_entries = (
        jax.nn.one_hot(x, len(origins), dtype=Y.dtype) for x in (own, entries.home)
    )

    def moments(block: Array) -> Array:
        at_origins = matmul(block.T, origins.T)
        between = at_origins[:, own] - jnp.take_along_axis(at_origins, entries.home[:, None], 1)
        along = sizes * matmul(unit, block).T - (centres * block.T).sum(-1, keepdims=True)
        along = shares * (along + jnp.where(away, between / reach[:, None], 0))
        by_origin = matmul(jnp.where(away, along, 0), of_rows)
        by_origin -= of_entries * by_origin.sum(-1, keepdims=True)
        within = matmul(sizes * along, unit) - along.sum(-1, keepdims=True) * centres
        return (within + matmul(by_origin, origins) / reach[:, None]).T

    return moments


def described(
    key: Array, X: Sparse, about: AboutOrigins, *, rows: Array, found: Candidates, entries: Lifted
) -> Candidates:
    """The list with these means, and with its lengths taken in all columns.

    The rows behind an alternative are those nearest to it in the subspace, up to its weight.
    """
    means, rounding = entries.means(about.origins)
    labels, lengths = Dense(values=rows).labels(found), X.distances(means).T
    usable = X.weigh(X.usable)

    def behind(j: Array) -> tuple[Array, Array]:
        near = jnp.where(X.usable, jnp.fmin(norm(rows - found.means[j][None]), jnp.inf), jnp.inf)
        nearest = cheapest(near, usable, found.weight[j] * len(X), rough=True) > 0
        members = found.valid[j] & jnp.where(found.is_group[j], labels == j, nearest)
        reach = _reach(lengths[j], X.weigh(members), rounding[j])
        return members & (lengths[j] <= reach), reach

    members, reach = lax.map(behind, _slots(found))
    shares = divide(X.weigh(members), X.weigh(members).sum(-1, keepdims=True))
    trace = (shares * jnp.square(jnp.where(members, lengths / reach[:, None], 0))).sum(-1)
    krylov = lanczos(
        _second_moments(about, entries, shares, reach),
        gaussian(key, means.shape, X.dtype).T,
        LANCZOS_STEPS,
    )
    radius, spread, bound = reach[None] * deviations(krylov, trace, SPREAD_FAILURE)
    reach = jnp.where(found.is_group, jnp.maximum(reach, radius + TAIL * spread), 0)
    return pack(
        means, spread=bound, radius=radius, reach=reach, weight=found.weight, status=found.status
    )
