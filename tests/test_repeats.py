"""Exact copies and very few rows: a spread of zero is an ordinary case."""

import jax
import numpy as np
import pytest

import jldme

ALPHA = 0.2


def check(X, truth, seed):
    found = jldme.output_list(jax.random.key(seed), np.float32(X), ALPHA)
    labels = np.asarray(jldme.assign(found, np.float32(X)))
    assert labels.min() >= 0
    assert len(set(zip(labels, truth, strict=True))) == len(set(labels)) == len(set(truth))


POINTS = {
    "gaussian": lambda rng, d: rng.standard_normal((5, d)),
    "one-hot": lambda rng, d: np.eye(5, d),
    "ratings": lambda rng, d: np.arange(1, 6)[:, None] * np.ones(d),
    "tiny": lambda rng, d: 1e-25 * rng.standard_normal((5, d)),
    "huge": lambda rng, d: 1e30 * rng.standard_normal((5, d)),
    "shifted": lambda rng, d: 1e5 + rng.standard_normal((5, d)),
    "at many scales": lambda rng, d: 10.0 ** np.arange(5)[:, None] * rng.standard_normal((5, d)),
}


@pytest.mark.parametrize(("d", "copies"), [(40, 1), (40, 3), (40, 100), (5000, 10)])
@pytest.mark.parametrize("points", POINTS.values(), ids=POINTS)
def test_distinct_rows_get_a_label_each(points, d, copies):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        truth = rng.permutation(np.repeat(np.arange(5), copies))
        check(points(rng, d)[truth], truth, seed)


@pytest.mark.parametrize("d", [40, 5000])
def test_colluding_clients_and_distant_pairs(d):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, pair = rng.standard_normal((50, d)), np.arange(10) // 2
        check(X[:10] + 100 * rng.standard_normal((5, d))[pair], pair, seed)
        X[:40] = 5 * rng.standard_normal(d)
        check(X, np.arange(50) < 40, seed)
