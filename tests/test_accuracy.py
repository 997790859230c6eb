import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits

import jldme
from jldme._search.plan import make_plan
from jldme.datasets import ATTACKS, LAWS, contaminated

SHAPES = {"trace": (2000, 16, 0.1), "dense": (3000, 40, 0.2), "matrix-free": (3000, 96, 0.2)}
APART = ("mixture", "scatter", "tight_decoys", "crumbs", "garbage")
shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def decode(data, seed, X=None):
    return jldme.output_list(jax.random.key(seed), data.X if X is None else X, data.alpha)


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_reaches_the_solver_that_it_names(name):
    _, d, alpha = SHAPES[name]
    plan = make_plan(jldme.Config(), alpha, alpha, d)
    assert name == (
        "trace" if plan.cost_is_trace else "dense" if plan.kernel("rough").dense else "matrix-free"
    )


@shapes
def test_a_plain_mixture_gives_a_short_list(shape):
    for seed in range(5):
        found = decode(contaminated(seed, *shape), seed)
        assert found.is_group.sum() == round(1 / shape[2]) and found.size <= 1.5 / shape[2]


@shapes
@pytest.mark.parametrize("attack", ATTACKS)
def test_attacks(shape, attack):
    for seed, law in enumerate(LAWS):
        data = contaminated(seed, *shape, attack=attack, law=law)
        found = decode(data, seed)
        assert data.error(found.means) <= (0.2 if attack in APART else 0.4 / data.alpha**0.5)


def random_adversary(rng, inliers, count, alpha):
    """Gaussian groups of random number, weight, distance, width and rank."""
    d, parts = inliers.shape[1], []
    for size in rng.multinomial(count, rng.dirichlet(np.ones(rng.integers(1, 6 / alpha)))):
        centre = rng.standard_normal(d) * 10 ** rng.uniform(0, 2) / (alpha * d) ** 0.5
        rank = rng.integers(1, d + 1)
        shape = rng.standard_normal((rank, d)) * 10 ** rng.uniform(-2, 1) / rank**0.5
        parts.append(centre + rng.standard_normal((size, rank)) @ shape)
    return np.vstack(parts)


@shapes
def test_the_bound_holds_for_generated_adversaries_in_any_frame(shape):
    n, d, alpha = shape
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = contaminated(seed, *shape, attack=random_adversary, law=LAWS[seed % 4])
        assert data.error(decode(data, seed).means) <= 1 / alpha**0.5
        rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
        scale, shift = 10 ** rng.uniform(-15, 15), 1000 * rng.standard_normal(d)
        moved = np.float32((data.X[rng.permutation(n)] @ rotation + shift) * scale)
        means = np.asarray(decode(data, seed, moved).means, float)
        assert data.error((means / scale - shift) @ rotation.T) <= 1 / alpha**0.5


@shapes
def test_spread_bounds_the_top_eigenvalue(shape):
    for seed, law in enumerate(LAWS):
        data = contaminated(seed, *shape, law=law)
        found = jax.device_get(decode(data, seed))
        best = np.linalg.norm(found.means - data.mean, axis=1).argmin()
        # The farthest rows of a heavy tail may be left out of the entry.
        rows = data.X[data.inlier] - found.means[best]
        rows = rows[
            np.argsort(np.linalg.norm(rows, axis=1))[: round(found.weight[best] * shape[0])]
        ]
        top = np.linalg.eigvalsh(np.cov(rows.T, bias=True))[-1]
        assert 0.999 * top**0.5 <= found.spread[best] <= 1.3 * data.sigma
        assert found.weight[best] == pytest.approx(data.alpha, rel=0.02)


def test_the_list_is_sorted_and_padded(found):
    found = jax.device_get(found)
    size = found.size
    assert found.status == jldme.Status.SUCCESS and 10 <= size < 20
    np.testing.assert_array_equal(found.valid, np.arange(20) < size)
    assert (np.diff(found.spread[:size]) >= 0).all()
    assert (found.means[size:] == found.means[0]).all() and not found.weight[size:].any()


@pytest.mark.parametrize("n", [3000, 520], ids=["sampled", "more columns than a cell has rows"])
def test_one_gaussian_gives_one_entry(n):
    for seed in range(10):
        X = np.random.default_rng(seed).standard_normal((n, 96))
        found = jldme.output_list(jax.random.key(seed), X, 0.2)
        assert found.size == 1
        np.testing.assert_allclose(found.means[0], X.mean(0), atol=0.01)


@pytest.mark.slow
def test_a_group_in_a_wide_background_is_never_lost():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        good = rng.standard_normal((100, 2))
        X = np.float32(rng.permutation(np.vstack([good, 20 * rng.standard_normal((900, 2))])))
        means = np.asarray(jldme.output_list(jax.random.key(seed), X, 0.1).means)
        assert np.linalg.norm(means - good.mean(0), axis=1).min() <= 1 / 0.1**0.5


@pytest.mark.slow
def test_digits(key):
    digits, labels = load_digits(return_X_y=True)
    X = np.vstack([digits, np.random.default_rng(0).uniform(0, 16, digits.shape)])
    means = np.asarray(jldme.output_list(key, X, 0.048).means)
    for rows in (digits[labels == digit] for digit in range(10)):
        sigma = np.linalg.norm(rows - rows.mean(0), 2) / len(rows) ** 0.5
        assert np.linalg.norm(means - rows.mean(0), axis=1).min() <= 0.9 * sigma
