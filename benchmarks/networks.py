"""Communities with uneven degrees, with and without hostile vertices, beside spectral clustering.

python benchmarks/networks.py [seed]
"""

import itertools
import secrets
import sys

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from sklearn.cluster import KMeans
from timing import hardware, timed

import jldme

N, COMMUNITIES, ALPHA, HOSTILE = 8000, 8, 0.09, 0.25


def spectral_clustering(adjacency, count):
    """Regularised (Qin and Rohe, 2013), on the graph without directions."""
    A = (adjacency + adjacency.T).astype(np.float32)
    scale = sparse.diags_array((A.sum(1) + A.sum() / N) ** -0.5)
    rows = eigsh(scale @ A @ scale, count, which="LA")[1]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    return KMeans(count, n_init=10).fit_predict(rows) == np.arange(count)[:, None]


def row(seed, degree, attack):
    settings = {"hostile": HOSTILE, "attack": attack} if attack else {}
    graph = jldme.datasets.uneven_graph(seed, N, COMMUNITIES, degree, **settings)

    def ours(_):
        return jldme.planted_partition(jax.random.key(seed), graph.adjacency, ALPHA)

    found = jax.device_get(ours(0))
    peer_time, peer = timed(lambda _: spectral_clustering(graph.adjacency, COMMUNITIES), 1)
    best = np.argsort(-found.scores)[: 2 * COMMUNITIES]
    lists = found.sets, found.sets[best], found.sets[found.valid & ~found.is_heuristic], peer
    cells = [f"{graph.overlap(sets):.2f}" for sets in lists]
    ratio = timed(ours, 1)[0] / peer_time
    print(f"| {degree} | {attack or 'none'} | {' | '.join(cells)} | {ratio:.0f} |", flush=True)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else secrets.randbelow(10**9)
    print(f"{hardware()}; seed {seed}")
    for degree, attack in itertools.product((8, 30), (None, "farms", "hubs", "gangs")):
        row(seed, degree, attack)
