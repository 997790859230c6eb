"""Time and memory on sparse rows, at two sizes ten times apart, beside KMeans and spectral clustering.

python benchmarks/sparse_rows.py [texts|graph N]

Each size runs in a process of its own, whose peak memory includes the data and the compiler.
"""

import resource
import subprocess
import sys

import jax
import numpy as np
import sparse_data
from scipy.sparse.linalg import svds
from sklearn.cluster import KMeans
from timing import hardware, timed

import jldme


def texts(n):
    """The rows, our method, the peer, and the worst topic's error over the least gap between topics."""
    X, labels = sparse_data.topics_among_spam(0, n, n // 2)
    truth = np.stack([X[labels == topic].astype(float).mean(0) for topic in range(4)])
    gap = np.sort(np.linalg.norm(truth[:, None] - truth, axis=-1))[:, 1].min()
    return (
        X,
        lambda seed: jldme.output_list(jax.random.key(seed), X, 0.1).means,
        lambda seed: KMeans(20, n_init=1, random_state=seed).fit(X).cluster_centers_,
        lambda means: max(np.linalg.norm(means - mean, axis=1).min() for mean in truth) / gap,
    )


def graph(n):
    """The same, with the share of the planted size that the best set has wrong."""
    A = sparse_data.graph_with_farms(0, n, 0.2, inside=30, outside=5)

    def spectral(seed):
        labels = KMeans(10, n_init=1, random_state=seed).fit_predict(svds(A, 10, rng=seed)[0])
        return labels == np.arange(10)[:, None]

    return (
        A,
        lambda seed: jldme.planted_partition(jax.random.key(seed), A, 0.2, a=150, b=6.25).sets,
        spectral,
        lambda sets: (sets != (np.arange(n) < n / 5)).sum(1).min() / (n / 5),
    )


def measure(kind, n):
    X, ours, peer, error = {"texts": texts, "graph": graph}[kind](n)
    first, _ = timed(ours, 1)
    seconds, result = timed(ours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    theirs, other = timed(peer)
    print(
        f"| {kind}, {n:,} x {X.shape[1]:,} | {X.nnz / 1e6:.1f} M | {seconds:.1f} s | {first:.0f} s"
        f" | {seconds / theirs:.2f} | {peak:.1f} GB"
        f" | {error(np.asarray(result)):.3f} | {error(other):.3f} |"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(hardware())
        print(
            "| data | nonzeros | time | first call | over the peer's | memory | error | the peer's |"
        )
        for kind, n in (("texts", 3e4), ("texts", 3e5), ("graph", 1e5), ("graph", 1e6)):
            subprocess.run([sys.executable, __file__, kind, f"{n:.0f}"], check=True)
