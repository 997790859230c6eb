"""Communities in a graph whose degrees are uneven. All of this is a heuristic.

The rows of regularised spectral clustering (Qin and Rohe, 2013) are decoded like any others. Link farms
would own that spectrum, so their rows first lose weight by their leverage. Votes then refine the groups.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import divide, gaussian, matmul, norm, unusable
from jldme._reductions.subspace import leverages
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows
from jldme._weights import cheapest
from jldme.linalg._operator import apply, second_moment
from jldme.linalg._power import Eigenpairs, pca

# The spectrum is found so many times, by so many power steps each. Farms that hide behind others are
# met in turn, and the last time has no weight to lower.
_FILTER_STEPS, _POWER_STEPS = 5, 3
# A row keeps its weight up to this multiple of the mean leverage, or as much more as its degree is high.
_CAP = 2.0
# So many rounds of votes reach the neighbours that matter. More change almost no vertex.
_VOTES = 5
# A vertex's own group wins a tie, by this part of a vote.
_TIE = 0.01


def degrees(edges: DeviceRows) -> tuple[Array, Array]:
    """Each vertex's number of edges out and in."""
    ones = jnp.ones(len(edges), edges.dtype)
    return matmul(edges, ones[:, None])[:, 0], matmul(ones, edges)


@record
class _Spectrum:
    """The `top` pairs under the last weights, the `rows` in those, and the next `weights`."""

    top: Eigenpairs
    rows: Array
    weights: Array


def embedding(key: Array, adjacency: DeviceRows, *, width: int) -> Dense:
    """`(n, width)` rows of length 1. A vertex without an edge out is not usable.

    They come from the top singular vectors of `(D_out + t)^-1/2 A (D_in + t)^-1/2`, where t is the mean
    degree.
    """
    edges = adjacency.only(adjacency.usable)
    out, into = degrees(edges)
    left, right = (divide(1, jnp.sqrt(x + out.mean()))[:, None] for x in (out, into))
    cap = _CAP * width * jnp.maximum(divide(out, out.mean()), 1)

    def step(_: int, last: _Spectrum) -> _Spectrum:
        moment = second_moment(edges, last.weights * jnp.square(left[:, 0]), dense=False)
        top = pca(lambda x: right * apply(moment, right * x), last.top.vectors, _POWER_STEPS)
        rows = left * matmul(edges, right * top.vectors)
        # Leverage is relative, so a farm that is only brought down to the cap would soon be back.
        excess = jnp.maximum(divide(leverages(edges, last.weights, rows), cap), 1)
        return _Spectrum(top=top, rows=rows, weights=last.weights / jnp.square(excess))

    start = gaussian(key, (len(edges), width), edges.dtype)
    top = Eigenpairs(values=start[0], vectors=start)
    end = loops.fori_loop(
        0, _FILTER_STEPS, step, _Spectrum(top=top, rows=start, weights=0 * out + 1)
    )
    # The number of communities is not known. So each direction counts by how far it stands above the
    # last, which is taken to be noise.
    values = jnp.maximum(end.top.values, 0)
    rows = end.rows * divide(1 - divide(values[-1], values), jnp.sqrt(values))[None]
    lengths = norm(rows)[:, None]
    return Dense(values=jnp.where(lengths > 0, divide(rows, lengths), unusable(rows.dtype)))


def _voted(edges: DeviceRows, sets: Array) -> Array:
    """Each vertex joins the set that has most of its neighbours, beyond what chance would give it."""
    degree = jnp.add(*degrees(edges))

    def vote(_: int, sets: Array) -> Array:
        members = sets.astype(edges.dtype)
        neighbours = matmul(members, edges) + matmul(edges, members.T).T
        expected = jnp.outer(divide(matmul(members, degree), degree.sum()), degree)
        votes = jnp.where(sets.any(-1)[:, None], neighbours - expected + _TIE * members, -jnp.inf)
        heard = neighbours.sum(0) > 0
        return jax.nn.one_hot(votes.argmax(0), len(sets), dtype=bool, axis=0) & heard[None]

    return loops.fori_loop(0, _VOTES, vote, sets)


def communities(adjacency: DeviceRows, rows: Dense, found: Candidates) -> Array:
    """`(2 capacity, n)` masks from an embedding's list: its groups after votes, and each entry's rows.

    Votes place the vertices of few edges better, but they also admit hostile ones. So both are listed.
    """

    def distances(mean: Array) -> Array:
        return jnp.where(rows.usable, norm(rows.only(rows.usable).values - mean[None]), jnp.inf)

    lengths, usable = jax.lax.map(distances, found.means), rows.weigh(rows.usable)
    nearest = jnp.where(found.is_group[:, None], lengths, jnp.inf).argmin(0)
    groups = jax.nn.one_hot(nearest, len(lengths), dtype=bool, axis=0)
    groups &= found.is_group[:, None] & rows.usable[None]
    # An alternative stands for the rows nearest to it, up to its weight.
    others = jax.lax.map(
        lambda own: cheapest(own[0], usable, own[1] * len(rows), rough=True) > 0,
        (lengths, found.weight),
    )
    entries = jnp.where(found.is_group[:, None], groups, others) & found.valid[:, None]
    return jnp.concatenate([_voted(adjacency.only(adjacency.usable), groups), entries])


def scores(adjacency: DeviceRows, sets: Array, alpha: Array) -> Array:
    """How much more its vertices point into each set than chance would have it. See `PlantedSets`."""
    edges, members = adjacency.only(adjacency.usable), sets.astype(adjacency.dtype)
    (out, into), sizes = degrees(edges), members.sum(-1)
    inside = divide(matmul(edges, members.T).T, out[None])
    chance = divide(matmul(members, into), into.sum())
    excess = (members * jnp.where(out[None] > 0, inside - chance[:, None], 0)).sum(-1)
    return excess / jnp.maximum(sizes, alpha * len(edges))
