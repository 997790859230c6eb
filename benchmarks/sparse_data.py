"""Sparse rows whose truth is known: bags of words, graphs, and what an adversary adds to them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh


def bags(words, d, values=1.0):
    """One row for each line of `words`. A word that occurs twice counts twice."""
    rows = np.repeat(np.arange(len(words), dtype=np.int32), words.shape[1])
    values = np.broadcast_to(np.float32(values), words.shape).ravel()
    return sparse.csr_array((values, (rows, np.int32(words).ravel())), (len(words), d))


def common_words(rng, shape, d, skew=2.0):
    return (d * rng.random(shape) ** skew).astype(np.int32)


def groups(rng, count, d, *, kinds, vocabulary, own=20, common=20):
    """Rows that draw `own` words from the vocabulary of their kind, and their kinds."""
    kind, vocabularies = rng.integers(kinds, size=count), rng.integers(d, size=(kinds, vocabulary))
    words = vocabularies[kind[:, None], rng.integers(vocabulary, size=(count, own))]
    return bags(np.hstack([words, common_words(rng, (count, common), d)]), d), kind


def topics_among_spam(seed, n, d, topics=4):
    """Half of the rows are on a topic. The others, labelled -1, are copied from 200 templates."""
    rng = np.random.default_rng(seed)
    texts, topic = groups(rng, n // 2, d, kinds=topics, vocabulary=60)
    spam, _ = groups(rng, n - n // 2, d, kinds=200, vocabulary=15)
    order = rng.permutation(n)
    labels = np.r_[topic, np.full(n - n // 2, -1)]
    return sparse.vstack([texts, spam], "csr")[order].minimum(1), labels[order]


def graph_with_farms(seed, n, alpha, inside=60, outside=15):
    """The first `alpha n` vertices are planted. The others form 100 farms, each with a few targets."""
    rng, size = np.random.default_rng(seed), round(alpha * n)
    planted = rng.integers(size, size=(size, inside)), rng.integers(size, n, (size, outside))
    farms, _ = groups(
        rng, n - size, n, kinds=100, vocabulary=2 * inside, own=inside, common=outside
    )
    return sparse.vstack([bags(np.hstack(planted), n), farms], "csr").minimum(1)


def mean_and_sigma(rows):
    rows = rows.astype(np.float64)
    mean = rows.mean(0)

    def covariance(v):
        along = rows @ v - mean @ v
        return (along @ rows - along.sum() * mean) / rows.shape[0]

    top = eigsh(LinearOperator((len(mean),) * 2, covariance, dtype=float), 1, tol=1e-8, rng=0)[0]
    return mean, top[0] ** 0.5


def _between(gene, low, high):
    return low * (high / low) ** gene


def _rare(gene):
    """Off for half of the genes."""
    return max(2 * gene - 1, 0)


def _honest(rng, count, d, genes):
    """One topic, from faint to plain. Lengths may vary widely, and some columns may be full."""
    vocabulary, common, tail, full, level = genes[:5]
    sizes = {"vocabulary": round(_between(vocabulary, 5, d / 3)), "own": 16}
    rows, _ = groups(rng, count, d, kinds=1, common=round(_between(common, 1, 16)), **sizes)
    lengths = np.exp(1.5 * _rare(tail) * rng.standard_normal(count))
    columns = np.tile(rng.integers(d, size=8), (count, 1))
    offset = bags(columns, d, _between(level, 1, 1e3)) * (full > 0.6)
    return sparse.csr_array(sparse.diags_array(lengths) @ rows + offset)


def _gang(rng, count, honest, genes):
    """Farms or lone rows, on top of honest rows or apart; with heavy rows, heavy columns and hubs."""
    _, kinds, vocabulary, size, scales, mimic, heavy, level, hubs, copies, signs = genes
    d, kinds = honest.shape[1], round(_between(kinds, 1, count))
    words = round(_between(vocabulary, 1, 100))
    rows, kind = groups(
        rng, count, d, kinds=kinds, vocabulary=words, own=16, common=4 * (copies < 0.7)
    )
    factors = _between(size, 0.05, 30) * 10 ** (8 * _rare(scales) ** 2 * rng.uniform(-1, 1, kinds))
    factors *= rng.choice([1, -1], kinds) if signs > 0.5 else 1
    rows = sparse.diags_array(factors[kind]) @ rows
    rows += honest[rng.integers(honest.shape[0], size=count)] * (mimic > 0.4)
    popular = common_words(rng, (kinds, 4), d, _between(hubs, 1, 30))[kind]
    rows += bags(popular, d, _between(level, 0.1, 1e4)) * (heavy > 0.6)
    is_hub = rng.random(count) < 0.02 * _rare(hubs)
    links = bags(rng.integers(d, size=(count, d // 4)), d)
    return rows + sparse.diags_array(1.0 * is_hub) @ links


def in_gangs(genes, seed, n, d, alpha):
    """Rows whose honest ones have a sigma of 1, the mean of those, and each row's gang, or 0."""
    rng = np.random.default_rng(seed)
    honest = _honest(rng, int(np.ceil(alpha * n)), d, genes[0])
    shares = genes[1:, 0] ** 6 + 1e-9
    counts = rng.multinomial(n - honest.shape[0], shares / shares.sum())
    gangs = [
        _gang(rng, count, honest, own)
        for count, own in zip(counts, genes[1:], strict=True)
        if count
    ]
    mean, sigma = mean_and_sigma(honest)
    order = rng.permutation(n)
    X = sparse.vstack([honest, *gangs], "csr")[order] / sigma
    X.eliminate_zeros()
    return (
        X.astype(np.float32),
        mean / sigma,
        np.repeat(range(len(genes)), [honest.shape[0], *counts])[order],
    )


def from_genes(genes, seed, n, d, alpha):
    return in_gangs(genes, seed, n, d, alpha)[:2]
