"""The error over fixed attacks, laws, shapes and keys, and against an adaptive adversary.

python benchmarks/reliability.py [list|certificate|mean|sparse|rounding|weighted] [seed]

It measures one of the six, or all. Without a seed it draws a fresh one, and prints it.
"""

import dataclasses
import itertools
import secrets
import sys

import jax
import numpy as np
from adversary import Target, hunt, report
from timing import hardware, kmeans
from tqdm import tqdm

import jldme
from jldme.datasets import ATTACKS, LAWS, contaminated

SHAPES = [(2000, 2, 0.1), (3000, 32, 0.05), (1000, 64, 0.5), (1500, 64, 0.25), (3000, 128, 0.1)]
HUNTED = {
    "list": [
        *(Target(1000, 2, 0.1), Target(600, 12, 0.1), Target(600, 3, 0.3, traced=True)),
        *(Target(600, 30, 0.25), Target(600, 30, 0.25, traced=True)),
        *(Target(800, 80, 0.2), Target(400, 128, 0.5), Target(400, 128, 0.5, traced=True)),
    ],
    "certificate": [Target(60, 2, 0.25), Target(600, 30, 0.25), Target(2000, 3, 0.5)],
    "mean": [
        *(Target(1000, 2, 0.8), Target(1000, 50, 0.98), Target(1000, 50, 0.9)),
        *(Target(1000, 50, 0.7), Target(1000, 50, 0.55), Target(60, 600, 0.8)),
    ],
}
SPARSE = [
    Target(1000, 1000, 0.2, rows="sparse"),
    Target(600, 30, 0.25, rows="padded"),
    Target(1000, 1000, 0.25, victim="certificate", rows="sparse"),
    Target(1000, 1000, 0.8, victim="mean", rows="sparse"),
]
ROUNDING = [
    Target(n, d, alpha, victim=victim, rows=rows, rounding=True)
    for victim, alpha in (("list", 0.25), ("certificate", 0.25), ("mean", 0.7))
    for n, d, rows in ((600, 30, "dense"), (60, 600, "dense"), (1000, 1000, "sparse"))
]
WEIGHTED = [
    *(dataclasses.replace(target, rounding=False, weighted=True) for target in ROUNDING),
    # These are sampled.
    *(Target(3000, 30, 0.25, victim=victim, weighted=True) for victim in ("list", "certificate")),
    Target(10_000, 10, 0.7, victim="mean", weighted=True),
]
REPEATS, TRIES, SPARSE_TRIES, LIMIT = 4, 700, 200, 0.4


def summary(errors):
    median, high = np.quantile(errors, [0.5, 0.99])
    return (
        f"{(errors > LIMIT).sum()} of {len(errors)} above {LIMIT}, median {median:.3f},"
        f" 99th percentile {high:.2f}, worst {errors.max():.2f}"
    )


def fixed(first_seed):
    cases, errors = list(itertools.product(SHAPES, ATTACKS, LAWS, range(REPEATS))), []
    for seed, (shape, attack, law, _) in enumerate(tqdm(cases, disable=None), first_seed):
        data = contaminated(seed, *shape, attack=attack, law=law)
        found = jldme.output_list(jax.random.key(seed), data.X, data.alpha)
        errors.append(data.error(found.means) * data.alpha**0.5)
        if errors[-1] > LIMIT:
            tqdm.write(f"seed {seed}, {shape}, {attack}, {law}: {errors[-1]:.2f}")
    print(f"fixed attacks: {summary(np.array(errors))}")


def certified(first_seed):
    """The radius beside the true error. KMeans is given only the rows of ordinary size."""
    cases, results = list(itertools.product(SHAPES, ATTACKS, LAWS)), {"jldme": [], "KMeans": []}
    for seed, (shape, attack, law) in enumerate(tqdm(cases, disable=None), first_seed):
        data, key = contaminated(seed, *shape, attack=attack, law=law), jax.random.key(seed)
        lists = {
            "jldme": jldme.output_list(key, data.X, data.alpha).means,
            "KMeans": kmeans(data.X[(np.abs(data.X) < 1e15).all(1)], data.alpha, seed),
        }
        for name, means in lists.items():
            radius = float(jldme.certify(key, means, data.X, data.alpha, data.sigma).radius)
            results[name].append(
                np.array([data.error(means), radius / data.sigma]) * data.alpha**0.5
            )
    for name, pairs in results.items():
        errors, radii = np.quantile(pairs, [0.5, 0.9, 1], axis=0, method="higher").T.round(2)
        false = sum(error > radius for error, radius in pairs)
        print(f"{name}, median, 90% and worst: error {errors}, radius {radii};", end=" ")
        print(f"{false} of {len(pairs)} false", flush=True)


if __name__ == "__main__":
    seed = next((int(word) for word in sys.argv[1:] if word.isdigit()), secrets.randbelow(10**9))
    print(f"{hardware()}; seed {seed}")
    jobs = {job: [dataclasses.replace(t, victim=job) for t in HUNTED[job]] for job in HUNTED}
    jobs |= {"sparse": SPARSE, "rounding": ROUNDING, "weighted": WEIGHTED}
    for job in [word for word in sys.argv[1:] if not word.isdigit()] or jobs:
        if job in ("list", "certificate"):
            (fixed if job == "list" else certified)(seed)
        for target in jobs[job]:
            tries = TRIES if target.rows == "dense" else SPARSE_TRIES
            print(report(target, hunt(target, tries, seed)), flush=True)
