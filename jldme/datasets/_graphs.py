"""Semirandom directed graphs."""

import dataclasses
import math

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
