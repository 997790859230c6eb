"""Timing, and the peers that the benchmarks share."""

import collections
import os
import platform
import re
import tempfile
import time
from pathlib import Path

import faiss
import jax
import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.utils.extmath import randomized_svd

import jldme

# A method is not repeated once it has used so many seconds.
PATIENCE = 4


def timed(run, repeats=3):
    """The median seconds of `run(seed)`, and its last result."""
    seconds = []
    for seed in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(run(seed))
        seconds.append(time.perf_counter() - start)
        if sum(seconds) > PATIENCE:
            break
    return float(np.median(seconds)), result


def compiled(function, *arguments):
    """The executable, and the seconds that tracing and compiling took."""
    return timed(lambda _: jax.jit(function).lower(*arguments).compile(), 1)[::-1]


def operations(program, *arguments):
    """How many XLA operations an executable runs, and how often it tests whether a loop goes on.

    On an accelerator the first would be launches, and the second waits for the host.
    """
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    runs = collections.Counter(op for x in events for name, op in x.stats if name == "hlo_op")
    text, waits = program.as_text(), 0
    for loop, body, rest in re.findall(r"%(\S+) = .* while\(.*body=%([\w.-]+)(.*)", text):
        if "known_trip_count" not in rest:
            inside = text.split(f"\n%{body} (")[1].split("\n}")[0]
            waits += runs[loop] + max(runs[op] for op in re.findall(r"%(\S+) = ", inside))
    return runs.total(), waits


def hardware():
    devices = jax.devices()
    return (
        f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind},"
        f" {os.cpu_count()} {platform.machine()} cores"
    )


def decoder(X, alpha):
    """jldme, compiled for the shape of X."""
    return compiled(lambda key, X: jldme.output_list(key, X, alpha).means, jax.random.key(0), X)


def kmeans(X, alpha, seed):
    return KMeans(round(2 / alpha), n_init=1, random_state=seed).fit(X).cluster_centers_


def hdbscan(X, alpha, seed):
    model = HDBSCAN(min_cluster_size=round(alpha * len(X) / 2), min_samples=10, copy=True).fit(X)
    groups = [X[model.labels_ == label] for label in range(model.labels_.max() + 1)]
    return np.array([rows.mean(0) for rows in groups or [X]])


def faiss_kmeans(X, alpha, seed):
    """It trains on a subsample, and then visits every row, as jldme does."""
    model = faiss.Kmeans(X.shape[1], round(2 / alpha), seed=seed, min_points_per_centroid=1)
    model.train(X)
    model.assign(X)
    return model.centroids


def pca(X, alpha, seed):
    """The yardstick for time. It returns no means."""
    randomized_svd(X - X.mean(0), min(round(2 / alpha), *X.shape), random_state=seed)


PEERS = {"PCA": pca, "KMeans": kmeans, "faiss": faiss_kmeans}
