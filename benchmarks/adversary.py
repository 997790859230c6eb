"""An adaptive adversary that knows the code: genes describe the data, and the worst genes breed.

python benchmarks/adversary.py N D ALPHA [--victim list|certificate|mean|time]
[--rows dense|padded|sparse] [--traced] [--rounding | --weighted] [--tries T] [--seed S]

Its gangs sit at the search's thresholds. It also reads the search's own cores, so that it can make
headway while the later stages still hide the harm. Against the certificate it also tampers with the
list, and scores the true error over the radius. Against the time it scores that of a call, over that
on a plain mixture of the same shape. Its `padded` rows are the dense ones as a sparse matrix with many
blank columns, and its `sparse` ones have farms, hubs, heavy rows and heavy columns.

With `--rounding` it also chooses a scale, an offset, constant columns and extreme sizes for its gangs
(`magnitudes.py`), and against one mean the exact number of hostile rows. Dense rows with over four
times as many columns as rows attack the span. With `--weighted` it chooses the rows' weights instead
(`weighting.py`).
"""

import argparse
import dataclasses
import functools
import timeit
import warnings

import jax
import magnitudes
import numpy as np
import sparse_data
import weighting
from scipy import sparse

import jldme

GANGS, GENES = 3, 11
# The part of the tries that is drawn blind, and how many of the worst go on to breed.
BLIND, PARENTS = 0.3, 10
# This part of the blind tries starts from one gang of repeated points, far off, at a threshold,
# and mostly with blank columns.
OPENINGS = 0.4
# A try scores its list's error, and this part of its best core's.
CORE_SHARE = 0.3
# In units of budget: half a unit, the weight at which borrowed rows come within the removal's
# reach, a unit, and the inliers' two.
THRESHOLDS = (0.5, 2 - 2**0.5, 1.0, 2.0)
# With so many columns for each that is used, rows are no longer read as dense ones.
BLANK = 10


@dataclasses.dataclass(frozen=True)
class Target:
    """A shape, and keys of `VICTIMS` and `ROWS`.

    Alpha may be `traced`. `rounding` or `weighted` gives the adversary the genes for that.
    """

    n: int
    d: int
    alpha: float
    traced: bool = False
    victim: str = "list"
    rows: str = "dense"
    rounding: bool = False
    weighted: bool = False


def between(gene, low, high):
    return low * (high / low) ** gene


def one_of(gene, choices):
    return choices[min(int(gene * len(choices)), len(choices) - 1)]


def honest_rows(rng, count, d, genes):
    """From a Gaussian to heavy tails, rods, lumps and a few far rows, with sigma 1."""
    tail, decay, lumps, gap, rare = np.maximum(2 * genes[:5] - 1, 0)
    rows = rng.standard_normal((count, d)) * np.exp(2 * tail * rng.standard_normal((count, 1)))
    centres = rng.standard_normal((round(between(lumps, 1, 40)), d))
    rows += between(gap, 0.3, 30) * centres[rng.integers(len(centres), size=count)]
    rows *= np.where(rng.random((count, 1)) < 0.1, between(rare, 1, 100), 1)
    rows = (rows - rows.mean(0)) / np.arange(1, d + 1) ** (2 * decay)
    return rows * count**0.5 / np.linalg.norm(rows, 2)


def directions(rng, count, d):
    vectors = rng.standard_normal((count, d))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def star(rng, count, d, knob):
    """Directions that repel each other, so that the inliers are every point's nearest rows."""
    vectors = directions(rng, count, d)
    for _ in range(60):
        crowding = np.maximum(vectors @ vectors.T - 0.2, 0) * (1 - np.eye(count))
        vectors -= 0.5 * crowding @ vectors / (1 + crowding.sum(1, keepdims=True))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def ring(rng, count, d, knob):
    angles = 2 * np.pi * between(knob, 1, 0.1) * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles)] @ directions(rng, 2, d)


def rod(rng, count, d, knob):
    return np.linspace(knob**2, 1, count)[:, None] * directions(rng, 1, d)


def ladder(rng, count, d, knob):
    """Each group is farther than the last, and alone: together they want every slot."""
    steps = np.minimum(np.arange(count) * np.log(between(knob, 1.05, 4)), np.log(1e9))
    return np.exp(steps)[:, None] * directions(rng, count, d)


def crowd(rng, count, d, knob):
    return directions(rng, 1, d) + between(knob, 0.03, 3) * directions(rng, count, d)


def gang_rows(rng, count, honest, alpha, genes):
    """Equal groups of one weight, arrangement, width and form."""
    _, threshold, offset, place, knob, far, remote, width, form, rank, slope = genes
    d, free = honest.shape[1], between(offset, 0.03, 6)
    units = one_of(threshold, [free, free, *(t * between(offset, 0.8, 1.25) for t in THRESHOLDS)])
    group = np.arange(count) // max(round(units * len(honest) / 2), 1)
    arrange, groups = one_of(place, (star, star, ring, rod, ladder, crowd)), group[-1] + 1
    distance = between(far, 0.3, 30) * between(max(3 * remote - 2, 0), 1, 1e8) / alpha**0.5
    centres = distance * arrange(rng, groups, d, knob)
    axes = round(between(rank, 1, d))
    noise = rng.standard_normal((count, axes))
    forms = {
        "point": lambda: np.zeros((count, d)),
        "shared": lambda: noise @ directions(rng, axes, d),
        # Each group is flat in columns of its own, so one subspace says nothing about the next.
        "own": lambda: np.take_along_axis(
            np.pad(noise, ((0, 0), (0, d - axes))),
            rng.permuted(np.tile(np.arange(d), (groups, 1)), axis=1)[group],
            1,
        ),
        "copy": lambda: rng.choice(honest, count),
    }
    widths = between(width, 0.03, 30) * between(max(2 * slope - 1, 0), 1, 10) ** (group / groups)
    return centres[group] + widths[:, None] * forms[one_of(form, list(forms))]()


def build(genes, seed, target):
    """Rows whose honest mean is 0 and whose sigma is 1, and their gangs. Columns may be blank."""
    rng, n = np.random.default_rng(seed), target.n
    d = max(round(target.d / between(max(2 * genes[0, 5] - 1, 0), 1, 4)), 1)
    honest = honest_rows(rng, int(np.ceil(target.alpha * n)), d, genes[0])
    shares = genes[1:, 0] ** 6 + 1e-9
    counts = rng.multinomial(n - len(honest), shares / shares.sum())
    gangs = [
        gang_rows(rng, count, honest, target.alpha, own)
        for count, own in zip(counts, genes[1:], strict=True)
        if count
    ]
    rows = np.pad(np.vstack([honest, *gangs]), ((0, 0), (0, target.d - d)))
    order = rng.permutation(n) if genes[0, 6] < 0.8 else np.arange(n)
    return np.float32(rows[order]), 0, np.repeat(range(1 + GANGS), [len(honest), *counts])[order]


def padded(genes, seed, target):
    X, mean, gang = build(genes, seed, target)
    X = sparse.csr_array(X)
    X.resize(target.n, BLANK * target.d)
    return X, mean, gang


# Each gives rows with a sigma of 1, their honest mean, and each row's gang, which is 0 if honest.
ROWS = {
    "dense": build,
    "padded": padded,
    "sparse": lambda genes, seed, t: sparse_data.in_gangs(genes, seed, t.n, t.d, t.alpha),
}


def rows_and_truth(genes, seed, target):
    X, mean, gang = ROWS[target.rows](genes[:, :GENES], seed, target)
    if not (target.rounding or target.weighted):
        return X, magnitudes.Truth(offset=mean)
    own, is_sparse = genes[:, GENES:], sparse.issparse(X)
    X = X.toarray() if is_sparse else X
    if target.weighted:
        X, truth = weighting.weighted(own, seed, X, gang)
    else:
        X, truth = magnitudes.disguised(own, seed, X, gang, filled=5 if is_sparse else X.shape[1])
    if is_sparse and target.weighted:
        X[truth.weights == 0, 1:] = 0
    return sparse.csr_array(X) if is_sparse else X, truth


def distances(means, mean):
    return magnitudes.Truth(offset=mean).distances(means)


@functools.cache
def programs(target):
    alpha = target.alpha

    def both(key, X, alpha):
        floor = {"min_alpha": target.alpha}
        cores = jldme.stages.list_loop(key, X, 2 / (target.alpha * target.n), alpha, **floor)
        return jldme.output_list(key, X, alpha, **floor), cores

    return functools.partial(jax.jit(both) if target.traced else both, alpha=alpha)


def list_errors(X, truth, genes, seed, target):
    """Of the list and of the cores, in units of sigma / sqrt(alpha), and the status.

    Sparse and weighted rows, and those that go through their span, show no cores.
    """
    key, unit = jax.random.key(seed), target.alpha**0.5
    if sparse.issparse(X) or target.weighted or target.d > 4 * target.n:
        found = jldme.output_list(key, X, target.alpha, weights=truth.weights)
        return truth.distances(found.means).min() * unit, 0.0, int(found.status)
    found, cores = jax.device_get(programs(target)(key, X))
    errors = (truth.distances(x).min() * unit for x in (found.means, cores.means[cores.valid]))
    return *errors, int(found.status)


def error_over_radius(X, truth, genes, seed, target):
    """Entries near the honest mean are dropped or pushed away. Some tries get the fewest references."""
    key, (push, within, drop, few) = jax.random.key(seed), genes[0, 7:GENES]
    means = np.array(jldme.output_list(key, X, target.alpha, weights=truth.weights).means)
    near = truth.distances(means) < between(within, 0.3, 30)
    means[near, 0] += np.nan if drop > 0.8 else truth.sigma * between(push, 0.1, 1e4)
    error = truth.sigma * truth.distances(means).min()
    # Unless it was measured after the cast, the honest rows' sigma is off by their rounding.
    sigma = truth.sigma * (1 + 1e-5) + 1e-7 * np.linalg.norm(truth.offset)
    result = jldme.certify(
        key,
        means,
        X,
        target.alpha,
        sigma,
        weights=truth.weights,
        references=32 if few > 0.5 else 256,
    )
    if int(result.status):
        return np.inf, 0.0, 0  # The honest rows are plausible, so any other verdict is false.
    return error / float(result.radius) if error < np.inf else 0.0, 0.0, 0


def mean_error(X, truth, genes, seed, target):
    """In units of sigma * sqrt(eps / (1 - eps))."""
    found = jldme.robust_mean(jax.random.key(seed), X, target.alpha, weights=truth.weights)
    return truth.distances(found.mean) * (1 / target.alpha - 1) ** -0.5, 0.0, int(found.status)


def seconds(X, alpha, seed, repeats):
    """The least time of some calls, since noise only adds to it."""

    def call():
        jax.block_until_ready(jldme.output_list(jax.random.key(seed), X, alpha))

    return min(timeit.repeat(call, number=1, repeat=repeats))


@functools.cache
def plain_seconds(target):
    plain = jldme.datasets.contaminated(0, target.n, target.d, target.alpha, attack="close_mixture")
    return seconds(plain.X, target.alpha, 0, repeats=10)


def slowdown(X, truth, genes, seed, target):
    plain = plain_seconds(target)
    return seconds(X, target.alpha, seed, repeats=2) / plain, 0.0, 0


VICTIMS = {
    "list": list_errors,
    "certificate": error_over_radius,
    "mean": mean_error,
    "time": slowdown,
}


@dataclasses.dataclass
class Try:
    """The seeds of the data and of the key, the errors of the list and its best core, the status."""

    genes: np.ndarray
    seed: int
    key: int
    error: float
    core_error: float
    status: int

    @property
    def score(self):
        """An answer that is not given as a success does no silent harm."""
        return 0.0 if self.status else self.error + CORE_SHARE * self.core_error


def opening(rng, genes):
    """Such gangs are too narrow a part of all genes to be met by chance."""
    low, high = np.transpose(
        [(1, 1), (1 / 3, 5 / 6), (0.3, 0.7), (0, 0.6), (0, 1), (0.7, 1), (0, 1), (0, 1), (0, 0.25)]
    )
    genes[1, : len(low)] = rng.uniform(low, high)
    genes[0, :5] *= rng.random()
    genes[0, 5] **= 0.3
    genes[2:, 0] *= rng.random()
    return genes


def with_exact_share(target, genes):
    """Against one mean, any number of rows up to the target's is hostile, and alpha says just that."""
    if not (target.rounding and target.victim == "mean"):
        return target
    hostile = round(between(genes[0, GENES - 1] ** 0.3, 1, (1 - target.alpha) * target.n))
    return dataclasses.replace(target, alpha=1 - hostile / target.n - 1e-12)


def hunt(target, tries, seed):
    """All tries, of which the first are blind."""
    rng, runs = np.random.default_rng(seed), []
    shape = (
        1 + GANGS,
        GENES + magnitudes.GENES * target.rounding + weighting.GENES * target.weighted,
    )
    for _ in range(tries):
        genes, (data_seed, key) = rng.random(shape), rng.integers(2**31, size=2)
        if len(runs) >= BLIND * tries:
            worst = sorted(runs, key=lambda run: -run.score)
            parent = worst[rng.integers(PARENTS)]
            step = between(rng.random(), 0.01, 0.3) * rng.standard_normal(genes.shape)
            genes = np.clip(parent.genes + step * (rng.random(genes.shape) < 0.3), 0, 1)
            data_seed = parent.seed
        elif rng.random() < OPENINGS:
            genes = opening(rng, genes)
        own = with_exact_share(target, genes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X has tight groups")
            errors = VICTIMS[own.victim](*rows_and_truth(genes, data_seed, own), genes, key, own)
        runs.append(Try(genes, data_seed, key, *errors))
    return runs


def report(target, runs):
    blind = [run.error for run in runs[: round(BLIND * len(runs))] if not run.status]
    cores, flagged = max(run.core_error for run in runs), sum(run.status > 0 for run in runs)
    return (
        f"{target}: blind median {np.median(blind):.2f}, worst {max(blind):.2f};"
        f" bred worst {max(run.error for run in runs if not run.status):.3f}"
        + f", of the cores {cores:.2f}" * bool(cores)
        + f"; {flagged} of {len(runs)} with a status" * bool(flagged)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("n", int), ("d", int), ("alpha", float)):
        parser.add_argument(name, type=kind)
    parser.add_argument("--victim", choices=VICTIMS, default="list")
    parser.add_argument("--rows", choices=ROWS, default="dense")
    parser.add_argument("--traced", action="store_true")
    extras = parser.add_mutually_exclusive_group()
    extras.add_argument("--rounding", action="store_true")
    extras.add_argument("--weighted", action="store_true")
    parser.add_argument("--tries", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    target = Target(*(getattr(given, field.name) for field in dataclasses.fields(Target)))
    runs = hunt(target, given.tries, given.seed)
    print(report(target, runs))
    print(max(runs, key=lambda run: run.score))
