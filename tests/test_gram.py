"""One mean for few wide rows. `test_invariance.py` has its changes of origin and scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jldme
from jldme._robust_mean import _gram
from jldme._rows.dense import Dense

coordinates = jax.jit(lambda X: _gram.coordinates(Dense(values=X), jnp.float32(12), width=32))


def ladder(rng, X):
    """Each hostile row is nearer to the honest ones than the last, and would be a poor origin."""
    return X[0] + rng.standard_normal((8, X.shape[1])) * np.geomspace(1e28, 1e2, 8)[:, None]


HOSTILE = {
    "zero": lambda rng, X: np.zeros((8, X.shape[1])),
    "not usable": lambda rng, X: np.resize([np.nan, np.inf, 1e38, 0], (8, X.shape[1])),
    "tight and far": lambda rng, X: np.tile(X[0] + 1e6, (8, 1)),
    "ladder": ladder,
}


@pytest.mark.parametrize("hostile", HOSTILE)
@pytest.mark.parametrize(("constant", "scale"), [(0, 1), (1e30, 1), (1, 1e-30), (5e37, 1e25)])
def test_the_honest_rows_keep_their_distances(hostile, constant, scale):
    """The columns make several runs, and the later ones are larger."""
    rng = np.random.default_rng(0)
    X = scale * rng.standard_normal((12, 40_001)) * np.geomspace(0.01, 1, 40_001)
    X[:, 20_000:20_100] = constant
    X = np.float32(np.vstack([X, HOSTILE[hostile](rng, X)]))
    rows = np.float64(coordinates(X))
    np.testing.assert_allclose(pdist(rows[:12]), pdist(np.float64(X[:12])), rtol=2e-3)


def test_the_average_ignores_rows_without_weight():
    rng = np.random.default_rng(0)
    X, weights = (
        rng.standard_normal((20, 40_001), np.float32),
        np.float32(rng.dirichlet(np.ones(12))),
    )
    X[12:], X[:12, 7] = np.nan, 1e30
    mean = np.asarray(jax.jit(_gram.average)(X, weights))
    assert mean[7] == np.float32(1e30)
    np.testing.assert_allclose(np.delete(mean - weights @ X[:12], 7), 0, atol=1e-5)


def test_a_majority_of_wide_copies_is_exact(key):
    X = 100 + np.random.default_rng(0).standard_normal((60, 600), np.float32)
    X[12:] = X[-1]
    np.testing.assert_array_equal(jldme.robust_mean(key, X, 0.8).mean, X[-1])


def test_a_farther_attack_on_few_rows_moves_the_answer_less():
    """Four copies make no dip that 20 rows could show, until they are remote."""
    rng, errors = np.random.default_rng(0), []
    honest = rng.standard_normal((16, 600)) / np.arange(1, 601) ** 0.3
    honest -= honest.mean(0)
    sigma = np.linalg.norm(honest, 2) / 4
    for far in (4, 8, 16):
        X = np.float32(np.vstack([honest, np.tile(far * sigma * np.eye(600)[-1], (4, 1))]))
        means = [jldme.robust_mean(jax.random.key(seed), X, 0.8).mean for seed in range(5)]
        errors.append(np.mean(means, 0)[-1] / sigma)
    assert 0.75 >= errors[0] > errors[1] > errors[2] and errors[2] <= 0.2
