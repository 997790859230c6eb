"""An adaptive adversary: a vector of genes describes the data, and the worst vectors breed."""

import jax
import numpy as np

import jldme

GANGS, GENES = 3, 8
# The part of the tries that is drawn blind, and how many of the worst go on to breed.
BLIND, PARENTS = 0.3, 10


def between(gene, low, high):
    return low * (high / low) ** gene


def honest_rows(rng, count, d, genes):
    """From a bell to heavy tails, rods, lumps and a few far rows, with sigma 1."""
    tail, decay, lumps, gap, rare = np.maximum(1.5 * genes[:5] - 0.5, 0)
    rows = rng.standard_normal((count, d)) * np.exp(2 * tail * rng.standard_normal((count, 1)))
    centres = rng.standard_normal((round(between(lumps, 1, 40)), d))
    rows += between(gap, 0.3, 30) * centres[rng.integers(len(centres), size=count)]
    rows *= np.where(rng.random((count, 1)) < 0.1, between(rare, 1, 100), 1)
    rows = (rows - rows.mean(0)) / np.arange(1, d + 1) ** (2 * decay)
    return rows * count**0.5 / np.linalg.norm(rows, 2)


def gang_rows(rng, count, honest, genes):
    """Equal groups, of any weight, width and rank, about a point to one side of the inliers."""
    _, weight, shift, scatter, width, rank, span, mimic = genes
    d = honest.shape[1]

    def gaussian(rows, gene):
        axes = rng.standard_normal((round(between(gene, 1, d)), d)) / d**0.5
        return rng.standard_normal((rows, len(axes))) @ axes

    groups = max(round(count / len(honest) / between(weight, 0.03, 4)), 1)
    centres = between(shift, 0.1, 100) * gaussian(1, 0) + between(scatter, 0.1, 300) * gaussian(
        groups, span
    )
    noise = rng.choice(honest, count) if mimic > 0.7 else gaussian(count, rank)
    return np.resize(centres, (count, d)) + between(width, 0.01, 50) * noise


def error(genes, data_seed, key_seed, shape):
    """In units of sigma / sqrt(alpha)."""
    n, d, alpha = shape
    rng = np.random.default_rng(data_seed)
    honest = honest_rows(rng, int(np.ceil(alpha * n)), d, genes[0])
    shares = between(genes[1:, 0], 0.02, 1)
    counts = rng.multinomial(n - len(honest), shares / shares.sum())
    gangs = [
        gang_rows(rng, count, honest, own) for count, own in zip(counts, genes[1:], strict=True)
    ]
    X = np.float32(rng.permutation(np.vstack([honest, *gangs])))
    means = np.asarray(jldme.output_list(jax.random.key(key_seed), X, alpha).means)
    return np.linalg.norm(means, axis=1).min() * alpha**0.5


def hunt(shape, tries, seed):
    """The errors of the blind tries, and the worst error of all."""
    rng, runs = np.random.default_rng(seed), []
    for _ in range(tries):
        genes, data_seed = rng.random((1 + GANGS, GENES)), rng.integers(2**31)
        if len(runs) >= BLIND * tries:
            worst = sorted(runs, key=lambda run: -run[0])[:PARENTS]
            _, genes, data_seed = worst[rng.integers(len(worst))]
            step = between(rng.random(), 0.01, 0.3) * rng.standard_normal(genes.shape)
            genes = np.clip(genes + step * (rng.random(genes.shape) < 0.3), 0, 1)
        runs.append((error(genes, data_seed, rng.integers(2**31), shape), genes, data_seed))
    errors = np.array([run[0] for run in runs])
    return errors[: round(BLIND * tries)], errors.max()
