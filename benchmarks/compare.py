"""Time, first answer, memory and error of jldme and its peers. Draws docs/images/error.png.

python benchmarks/compare.py [workloads] [overheads] [attacks] [groups] [transformed] [certificate]
"""

import functools
import itertools
import multiprocessing
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from timing import PATIENCE, PEERS, decoder, hardware, hdbscan, operations, timed
from tqdm import tqdm

import jldme
from jldme.datasets import ATTACKS, contaminated

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def far_mixture(rng, inliers, count, alpha):
    """Look-alikes that stand apart even where few rows inflate sigma."""
    centres = rng.standard_normal((round(1 / alpha) - 1, inliers.shape[1]))
    shape = count, inliers.shape[1]
    return np.resize(4 * centres / (alpha * len(inliers)) ** 0.5, shape) + rng.standard_normal(
        shape
    )


WORKLOADS = {
    "small": ((10_000, 100, 0.1), "camouflage"),
    "tall": ((200_000, 128, 0.1), "camouflage"),
    "wide": ((20_000, 1024, 0.1), "camouflage"),
    "rare": ((50_000, 64, 0.02), "camouflage"),
    "gradients": ((50, 200_000, 0.2), far_mixture),
    "genomes": ((2000, 20_000, 0.1), far_mixture),
    "200 groups": ((50_000, 256, 0.005), "close_mixture"),
    "500 groups": ((100_000, 16, 0.002), "mixture"),
}
RUNS, KEY = 3, jax.random.key(0)
progress = functools.partial(tqdm, leave=False, disable=None)


def scaled_error(data, means):
    return np.nan if means is None else data.error(means) * data.alpha**0.5


def decoding(data):
    X = jnp.asarray(data.X)
    return lambda seed: jldme.output_list(jax.random.key(seed), X, data.alpha).means


@functools.cache
def measure(shape, attack="camouflage", seed=0):
    """For each method: seconds to the first answer, warm seconds, and error."""
    data, rows = contaminated(seed, *shape, attack=attack), {}
    peers = {name: functools.partial(peer, data.X, data.alpha) for name, peer in PEERS.items()}
    for name, run in ({"jldme": decoding(data)} | peers).items():
        first, means = timed(run, 1)
        warm = timed(run, 5)[0] if name == "jldme" or first < PATIENCE / 2 else first
        rows[name] = first, warm, scaled_error(data, means)
    return rows


def extent(values):
    least, most = (f"{float(f'{x:.2g}'):g}" for x in (min(values), max(values)))
    return least if least == most else f"{least} to {most}"


def table_row(name):
    """As in the manual: the ranges of several runs, each on new data, and the worst errors."""
    (n, d, alpha), attack = WORKLOADS[name]
    runs = [measure((n, d, alpha), attack, seed) for seed in range(RUNS)]
    cells = [name, f"{n:,} x {d:,}", alpha, f"{runs[0]['jldme'][0]:.0f}"]
    cells.append(extent([run["jldme"][1] for run in runs]))
    cells += [extent([run["jldme"][1] / run[peer][1] for run in runs]) for peer in PEERS]
    cells += [f"{max(run[m][2] for run in runs):.2f}" for m in ("jldme", "KMeans", "faiss")]
    return f"| {' | '.join(map(str, cells))} |"


def workloads():
    """Each in a new process, so that the first answer pays for all compiling."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in progress(WORKLOADS, desc="workloads"):
            tqdm.write(pool.apply(table_row, (name,)))


def overheads():
    """Under `jit`: the small workload's operations, and scratch memory by XLA's own figure."""
    shape, attack = WORKLOADS["small"]
    data = [contaminated(seed, *shape, attack=attack).X for seed in range(RUNS)]
    program = decoder(data[0], shape[2])[0]
    counts, waits = zip(*(operations(program, KEY, X) for X in data), strict=True)
    print(f"small: {extent(counts)} operations, {extent(waits)} waits")
    for n, d in ((1_000_000, 128), (4000, 16_000)):
        program = decoder(jax.ShapeDtypeStruct((n, d), np.float32), 0.1)[0]
        scratch = program.memory_analysis().temp_size_in_bytes
        print(f"{n:,} x {d:,}: scratch {scratch / (4 * n * d):.2f} x X")


def attacks(shape=(3000, 128, 0.1), seeds=3):
    errors = {
        name: np.zeros((len(ATTACKS), seeds)) for name in ("jldme", "KMeans", "faiss", "HDBSCAN")
    }
    for i, attack in enumerate(progress(ATTACKS, desc="attacks")):
        for seed in range(seeds):
            data = contaminated(seed, *shape, attack=attack, law="radial")
            # The peers refuse rows that are not finite, so they get the others.
            rows = data.X[(np.abs(data.X) < 1e15).all(1)]
            for name, table in errors.items():
                if name == "jldme":
                    means = jldme.output_list(jax.random.key(seed), data.X, data.alpha).means
                else:
                    means = PEERS.get(name, hdbscan)(rows, data.alpha, seed)
                table[i, seed] = scaled_error(data, means)
    figure, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    for j, (name, table) in enumerate(errors.items()):
        worst = table.max(1)
        ax.scatter(
            np.maximum(worst, 0.01),
            np.arange(len(ATTACKS)) + 0.15 * (j - 1.5),
            label=name,
            marker="osD^"[j],
        )
        print(
            f"{name}: within 0.4 on {(worst <= 0.4).sum()} of {len(worst)} attacks,"
            f" worst {worst.max():.2f}"
        )
    ax.axvline(0.4, color="gray", linestyle=":")
    ax.set_yticks(range(len(ATTACKS)), ATTACKS)
    ax.set(
        xscale="log",
        xlabel=f"worst error of {seeds} seeds, in sigma / sqrt(alpha); floored at 0.01",
    )
    ax.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    figure.savefig(IMAGES / "error.png", dpi=90)


def groups():
    """Mixtures of ever more groups, of 100 rows each."""
    for count in (100, 1000):
        run = decoding(contaminated(0, 100 * count, 16, 1 / count))
        timed(run, 1)
        print(f"{count:,} groups: {extent([timed(run, 1)[0] for _ in range(RUNS)])} s")


def _transformed_row(name, use):
    """The first answer, and warm seconds for eight keys or alphas: directly, by `jit`, or by `vmap`."""
    (n, d, least), attack = WORKLOADS[name]
    X = jnp.asarray(contaminated(0, n, d, least, attack=attack).X)
    keys, sweep = jax.random.split(KEY, 8), use.endswith("alphas")
    alphas = np.linspace(least, 0.45 if sweep else least, 8)

    def member(key, alpha, X):
        if use.startswith("direct") or not sweep:
            return jldme.output_list(key, X, float(alpha) if sweep else least).means
        return jldme.output_list(key, X, alpha, min_alpha=least).means

    one = jax.jit(member) if use.startswith("jit") else member
    together = jax.jit(jax.vmap(member, (0, 0, None)))

    def run(_):
        if use.startswith("vmap"):
            return together(keys, alphas, X)
        return [one(key, alpha, X) for key, alpha in zip(keys, alphas, strict=True)]

    return timed(run, 1)[0], timed(run, 5)[0]


def transformed():
    """Each in a new process. A ratio is to the eight direct calls."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, members in itertools.product(("small", "tall"), ("keys", "alphas")):
            uses = [f"{way} {members}" for way in ("direct", "jit", "vmap")]
            first, warm = np.array([pool.apply(_transformed_row, (name, use)) for use in uses]).T
            cells = [f"{name}, 8 {members}", *(f"{x:.0f}" for x in first), f"{warm[0]:.2f}"]
            print(f"| {' | '.join(cells + [f'{x / warm[0]:.2f}' for x in warm[1:]])} |", flush=True)


def certificate():
    """The warm time to certify the tall workload's list, over the time to find it."""
    shape, attack = WORKLOADS["tall"]
    data = contaminated(0, *shape, attack=attack)
    X, decode = jnp.asarray(data.X), decoding(data)
    means = decode(0)

    def certify(seed):
        return jldme.certify(jax.random.key(seed), means, X, data.alpha, data.sigma)

    timed(certify, 1)
    ratios = [timed(certify)[0] / timed(decode)[0] for _ in range(RUNS)]
    print(f"certificate: {extent(ratios)} x a decoding")


if __name__ == "__main__":
    every = workloads, overheads, attacks, groups, transformed, certificate
    parts = {part.__name__: part for part in every}
    IMAGES.mkdir(exist_ok=True)
    print(hardware())
    for part in sys.argv[1:] or parts:
        parts[part]()
