"""Graphs whose planted sets are known."""

import dataclasses
import importlib
import math
from typing import Any

import numpy as np

from jldme._inputs import checks


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Graph:
    """A graph with a known planted set.

    Attributes:
        adjacency: `(n, n)` booleans, with `adjacency[u, v]` for an edge from u to v.
        planted: `(n,)`, the set's mask.
    """

    adjacency: np.ndarray
    planted: np.ndarray


def semirandom_graph(seed: int, n: int, alpha: float, a: float, b: float) -> Graph:
    """A planted set whose vertices point into it with probability a/n, and out of it with b/n.

    The other vertices form gangs of half its size. Each gang imitates a planted set of its own,
    half of which is taken from the real one.

    Args:
        seed: For NumPy's generator.
        n: The number of vertices.
        alpha: The planted fraction of them.
        a, b: The two probabilities, times n.

    Returns:
        A `Graph`, with `adjacency` of shape `(n, n)`.

    Example:
        >>> int(jldme.datasets.semirandom_graph(0, n=100, alpha=0.25, a=40, b=5).planted.sum())
        25
    """
    n, alpha = checks.as_static_count(n, "n"), checks.as_alpha(alpha, None)[1]
    if not (0 <= a <= n and 0 <= b <= n):
        raise ValueError(f"a and b are n times the edge probabilities, and must lie in [0, {n}].")
    rng, size = np.random.default_rng(seed), math.ceil(alpha * n - 1e-9)
    vertices, half = rng.permutation(n), max(size // 2, 1)
    planted, hostile = vertices[:size], vertices[size:]
    adjacency = np.zeros((n, n), bool)

    def point(sources: np.ndarray, targets: np.ndarray) -> None:
        chance = np.where(np.isin(np.arange(n), targets), a, b) / n
        adjacency[sources] = rng.random((len(sources), n)) < chance

    point(planted, planted)
    for start in range(0, len(hostile), half):
        point(hostile[start : start + half], np.r_[planted[:half], rng.permutation(hostile)[:half]])
    return Graph(adjacency=adjacency, planted=np.isin(np.arange(n), planted))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """A graph with known communities.

    Attributes:
        adjacency: `(n, n)` booleans in CSR format, with `adjacency[u, v]` for an edge from u to v.
        labels: `(n,)`, each vertex's community; -1 for a hostile vertex.
    """

    adjacency: Any
    labels: np.ndarray

    def overlap(self, sets: Any) -> float:
        """The mean over the communities of the best Jaccard index among these `(k, n)` masks."""
        sets, truth = np.asarray(sets), self.labels == np.arange(self.labels.max() + 1)[:, None]
        return float(np.mean([((sets & own).sum(1) / (sets | own).sum(1)).max() for own in truth]))


# Degrees have a Pareto tail of this index, as in social networks, up to this multiple of the least.
_TAIL, _LARGEST = 1.8, 60
# A link farm has so many vertices.
_FARM = 40


def _hostile_edges(
    rng: np.random.Generator, attack: str, labels: np.ndarray, degree: float
) -> tuple[np.ndarray, np.ndarray]:
    hostile, size = np.flatnonzero(labels < 0), (labels == 0).sum()
    if attack == "hubs":
        degrees = np.minimum(degree * (0.3 + rng.pareto(1.2, len(hostile))), len(labels) / 2)
        sources = hostile.repeat(degrees.astype(int))
        return sources, rng.integers(len(labels), size=len(sources))
    places = np.arange(len(hostile)).repeat(math.ceil(2 * degree))
    members = _FARM if attack == "farms" else max(size // 2, 1)
    targets = hostile[
        (places // members * members + rng.integers(members, size=len(places))) % len(hostile)
    ]
    if attack == "gangs":
        count = labels.max() + 1
        victims = places // members % count + count * rng.integers(members, size=len(places))
        targets = np.where(
            rng.random(len(places)) < 0.5, np.flatnonzero(labels >= 0)[victims], targets
        )
    return hostile[places], targets


def uneven_graph(
    seed: int,
    n: int,
    communities: int,
    degree: float,
    *,
    inside: float = 0.7,
    hostile: float = 0.0,
    attack: str = "farms",
) -> Network:
    """Equal communities whose degrees have a heavy tail (a degree-corrected block model).

    The honest vertices' edges go both ways. Those of hostile vertices only go out of them.

    Args:
        seed: For NumPy's generator.
        n: The number of vertices.
        communities: Their number.
        degree: The honest vertices' mean degree, before repeated edges are dropped.
        inside: The share of their edges that must stay in a community. The others go anywhere.
        hostile: The share of the vertices that are hostile.
        attack: `"farms"` are small dense groups. `"hubs"` point at random vertices, some at thousands.
            `"gangs"` have half a community's size, and point at themselves and at half of a community.

    Returns:
        A `Network`, with a sparse `adjacency` of shape `(n, n)`.

    Example:
        >>> graph = jldme.datasets.uneven_graph(0, n=1000, communities=4, degree=10, hostile=0.2)
        >>> np.bincount(graph.labels + 1).tolist()
        [200, 200, 200, 200, 200]
    """
    n, communities = (
        checks.as_static_count(n, "n"),
        checks.as_static_count(communities, "communities"),
    )
    if attack not in ("farms", "hubs", "gangs"):
        raise ValueError(f"attack must be 'farms', 'hubs' or 'gangs', not {attack!r}.")
    if not (0 <= inside <= 1 and 0 <= hostile <= 1 - communities / n and 0 < degree <= n):
        raise ValueError(
            "inside and hostile must be shares in [0, 1], which leave each community a vertex, and"
            " degree must lie in (0, n]."
        )
    rng, honest = np.random.default_rng(seed), n - round(hostile * n)
    labels = np.where(np.arange(n) < honest, np.arange(n) % communities, -1)
    pull = np.minimum(1 + rng.pareto(_TAIL, n), _LARGEST) * (labels >= 0)
    ends = rng.choice(n, (2, round(honest * degree / 2)), p=pull / pull.sum())
    stays = rng.random(ends.shape[1]) < inside
    for label in range(communities):
        moved, chances = stays & (labels[ends[0]] == label), pull * (labels == label)
        ends[1, moved] = rng.choice(n, moved.sum(), p=chances / chances.sum())
    attacks = [_hostile_edges(rng, attack, labels, degree)] if honest < n else []
    order = rng.permutation(n)
    sources, targets = order[np.hstack([ends, ends[::-1], *attacks])]
    # JAX depends on SciPy, but this part of it is slow to import.
    sparse = importlib.import_module("scipy.sparse")
    adjacency = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), (n, n))
    return Network(adjacency=adjacency, labels=labels[np.argsort(order)])
