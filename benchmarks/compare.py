"""Time, compile time, memory and error of jldme and its peers. Draws the plots in docs/images.

python benchmarks/compare.py [workloads] [attacks] [scaling] [vmap]
"""

import functools
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from timing import PEERS, compiled, decoder, hardware, timed
from tqdm import tqdm

import jldme
from jldme.datasets import ATTACKS, contaminated

IMAGES = Path(__file__).parents[1] / "docs" / "images"
WORKLOADS = {
    "small": (10_000, 100, 0.1),
    "tall": (200_000, 128, 0.1),
    "wide": (20_000, 1024, 0.1),
    "rare": (50_000, 64, 0.02),
}
SCALING = {
    "n": [(10_000, 100, 0.1), (40_000, 100, 0.1), (160_000, 100, 0.1)],
    "d": [(10_000, 25, 0.1), (10_000, 100, 0.1), (10_000, 800, 0.1)],
    "1/alpha": [(10_000, 100, 0.4), (10_000, 100, 0.1), (10_000, 100, 0.025)],
}
# HDBSCAN's time is quadratic in the rows.
HDBSCAN_ROWS = 10_000
progress = functools.partial(tqdm, leave=False, disable=None)


def scaled_error(data, means):
    return np.nan if means is None else data.error(means) * data.alpha**0.5


def peak_bytes(run):
    tracemalloc.start()
    run(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@functools.cache
def measure(shape, memory=False):
    """For each method: seconds, compile seconds, scratch memory over the size of X, and error."""
    data = contaminated(0, *shape, attack="camouflage")
    X = jnp.asarray(data.X)
    program, compile_time = decoder(X, data.alpha)
    seconds, means = timed(lambda seed: program(jax.random.key(seed), X), 5)
    scratch = program.memory_analysis().temp_size_in_bytes
    rows = {"jldme": (seconds, compile_time, scratch / X.nbytes, scaled_error(data, means))}
    for name, peer in PEERS.items():
        if name == "HDBSCAN" and not (memory and len(X) <= HDBSCAN_ROWS):
            continue
        run = functools.partial(peer, data.X, data.alpha)
        seconds, means = timed(run, 1 if name == "HDBSCAN" else 3)
        scratch = peak_bytes(run) if memory else np.nan
        rows[name] = seconds, 0, scratch / X.nbytes, scaled_error(data, means)
    return rows


def workloads():
    print(
        "| workload | method | seconds | x PCA | compile, s | memory, x X | error |\n"
        + "| --- " * 7
        + "|"
    )
    for name, shape in progress(WORKLOADS.items(), desc="workloads"):
        rows = measure(shape, memory=True)
        for method, (seconds, compile_time, memory, error) in rows.items():
            cells = f"{seconds:.2f} | {seconds / rows['PCA'][0]:.2f} | {compile_time:.1f}"
            tqdm.write(f"| {name} | {method} | {cells} | {memory:.2f} | {error:.2f} |")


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
                    means = PEERS[name](rows, data.alpha, seed)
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


def scaling():
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    for i, (ax, (label, shapes)) in enumerate(zip(axes, SCALING.items(), strict=True)):
        results = [measure(shape) for shape in progress(shapes, desc=label)]
        sizes = [round(1 / shape[i]) if i == 2 else shape[i] for shape in shapes]
        for name in ("jldme", "KMeans", "faiss", "PCA"):
            ax.loglog(sizes, [rows[name][0] for rows in results], "o-", label=name)
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.set_xlabel(label)
    axes[0].set_ylabel("seconds")
    axes[0].legend()
    figure.savefig(IMAGES / "time.png", dpi=90)


def vmap():
    X = jnp.asarray(contaminated(0, *WORKLOADS["small"], attack="close_mixture").X)
    keys, alphas = jax.random.split(jax.random.key(0), 8), jnp.linspace(0.05, 0.4, 8)
    for name, alpha, member in (
        ("8 keys", 0.1, lambda key, alpha, X: jldme.output_list(key, X, 0.1).means),
        ("8 alphas", 0.05, lambda key, alpha, X: jldme.output_list(key, X, alpha).means),
    ):
        single, batch = (
            decoder(X, alpha)[0],
            compiled(jax.vmap(member, (0, 0, None)), keys, alphas, X)[0],
        )
        apart = timed(lambda _, single=single: [single(key, X) for key in keys])[0]
        together = timed(lambda _, batch=batch: batch(keys, alphas, X))[0]
        memory = (
            batch.memory_analysis().temp_size_in_bytes / single.memory_analysis().temp_size_in_bytes
        )
        print(
            f"vmap over {name}: {together / apart:.2f} x 8 calls at alpha {alpha},"
            f" {memory:.2f} x the memory of one"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workloads, attacks, scaling, vmap)}
    IMAGES.mkdir(exist_ok=True)
    print(hardware())
    for part in sys.argv[1:] or parts:
        parts[part]()
