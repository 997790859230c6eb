"""Sparse rows about their origins, with no new nonzeros.

An origin is the part of a probe that all rows near it share, and it serves only rows that have a
nonzero in each of its columns. The root is zero.
"""

import jax.numpy as jnp
from jax import Array

from jldme._internal.records import record
from jldme._numerics import as_scale, norm
from jldme._reductions.origins import Balls, Origins, choose_origins, draw_rows, find_balls
from jldme._rows.sparse import Sparse

# An origin keeps the probe's values that exceed so many of its radii. A row within that many radii
# of the probe cannot be zero there.
_SHARED = 2.0


@record
class AboutOrigins:
    """Sparse rows, each less its origin.

    Attributes:
        offsets: Those differences.
        origins: `(units + 1, d)`; zero for the root and for those that are not used.
        tree: Which origin each row has, and how the origins are joined.
        balls: The balls that they were chosen for.
    """

    offsets: Sparse
    origins: Array
    tree: Origins
    balls: Balls

    @property
    def edges(self) -> Array:
        """`(units + 1, d)`, each origin less its parent."""
        return self.origins - self.origins[self.tree.parent]


def about_origins(key: Array, X: Sparse, units: int) -> AboutOrigins:
    """There is room for one origin for each unit of budget."""
    probes, scaled = draw_rows(key, X.usable, units), X.over(X.sizes)
    norms = jnp.sqrt(scaled.squares())
    lengths = jnp.where(X.usable, as_scale(X.sizes) * norms, jnp.inf)
    points = X.take(probes)
    directions = points / as_scale(lengths[probes])[:, None], scaled.over(norms)
    balls = find_balls(
        probes, directions, lengths, lambda j: X.distances(points[j][None])[:, 0], units
    )
    shared = jnp.where(jnp.abs(points) > _SHARED * balls.radii[:, None], points, 0)

    def distances_from(j: Array) -> Array:
        return jnp.where(X.has_all(shared[j] != 0), X.distances(shared[j][None])[:, 0], jnp.inf)

    # What an origin leaves of its own probe is no reason for another one.
    slack = 2 * norm(points - shared)
    tree = choose_origins(balls, lengths, distances_from, most=units, slack=slack)
    places = jnp.arange(units + 1, dtype=jnp.int32)
    origins = jnp.where(((places > 0) & (places < tree.count))[:, None], shared[tree.source], 0)
    return AboutOrigins(
        offsets=X.less(origins, tree.labels), origins=origins, tree=tree, balls=balls
    )
