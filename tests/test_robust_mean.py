"""One mean: its error, its weights, and the filter's own inequality."""

import adversary
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme
from jldme import Status
from jldme._driver import padding
from jldme._robust_mean import _api, _filter, _search
from jldme.datasets import ATTACKS, LAWS, contaminated


def unit(alpha):
    return (1 / alpha - 1) ** 0.5


def top_variance(X, weights):
    return np.linalg.norm(np.sqrt(weights)[:, None] * (X - weights @ X), 2) ** 2


@pytest.mark.parametrize(
    ("n", "d", "alpha", "worst"),
    [(2000, 16, 0.98, 1), (2000, 16, 0.7, 1), (2000, 16, 0.55, 2), (60, 600, 0.8, 1.3)],
)
def test_the_error_and_the_weights(n, d, alpha, worst):
    for seed, attack in enumerate(ATTACKS):
        data = contaminated(seed, n, d, alpha, attack=attack, law=LAWS[seed % 4])
        result = jax.device_get(jldme.robust_mean(jax.random.key(seed), data.X, alpha))
        assert result.status == 0 and data.error(result.mean) <= worst * unit(alpha), attack
        kept = result.weights > 0
        assert result.weights.min() >= 0 and result.weights.sum() == pytest.approx(1, 1e-4)
        average = np.average(np.float64(data.X[kept]), 0, result.weights[kept])
        np.testing.assert_allclose(result.mean, average, atol=1e-3)


def test_a_lead_of_a_few_rows_is_enough():
    for seed, attack in enumerate(("mixture", "fog", "scatter", "line", "garbage")):
        data = contaminated(seed, 2000, 16, 0.502, attack=attack)
        result = jldme.robust_mean(jax.random.key(seed), data.X, 0.502)
        assert result.status == 0 and data.error(result.mean) <= 3, attack


def test_any_alpha_above_one_half_means_a_majority(key, data):
    X = np.where(
        np.arange(2000)[:, None] < 999, np.float32(1e30), data.X[data.inlier].repeat(10, 0)
    )
    result = jldme.robust_mean(key, X, 0.5000002)
    assert result.status == 0 and not result.weights[:999].any()


def test_a_lead_that_rounding_would_lose_is_refused():
    assert _api._alpha_status(np.float32(0.5000001), np.int32(10**7 + 1)) == Status.NO_MAJORITY
    assert _api._alpha_status(np.float32(0.5001), np.int32(10**7 + 1)) == Status.SUCCESS


@pytest.mark.parametrize("far", [1e13, 1e30])
@pytest.mark.parametrize("hostile", [1, 7, 400, 900])
def test_exactly_as_many_far_rows_as_alpha_allows(key, hostile, far):
    X = np.random.default_rng(hostile).standard_normal((2000, 16), np.float32)
    X[:hostile] = far
    result = jldme.robust_mean(key, X, 1 - hostile / 2000)
    assert result.status == 0 and np.linalg.norm(result.mean - X[hostile:].mean(0)) < 1e-4


def test_the_error_grows_as_the_root_of_the_lead():
    """Either outer point may be hostile, so any answer can be off by `sqrt(eps / (1 - 2 eps))`."""
    for side in (600, 900, 990):
        X, eps = np.zeros((2000, 16), "f4"), side / 2000
        X[:side, 0], X[-side:, 0] = -1, 1
        mean, honest = jldme.robust_mean(jax.random.key(side), X, 1 - eps).mean, X[side:, 0]
        error = (abs(mean[0]) + honest.mean()) / honest.std()
        assert 0.999 <= error / (eps / (1 - 2 * eps)) ** 0.5 <= 2.001


@pytest.mark.slow
def test_the_adversary_stays_within_the_bound():
    runs = adversary.hunt(adversary.Target(2000, 16, 0.8, victim="mean"), 100, seed=0)
    assert max(run.error for run in runs) <= 2.5


@pytest.mark.parametrize("alpha", [0.6, 0.9, 1])
def test_clean_data_gives_the_plain_mean(key, alpha):
    data = contaminated(0, 2000, 16, 1)
    result = jldme.robust_mean(key, data.X, alpha)
    assert result.status == 0
    assert data.error(result.mean) < 1e-4 and np.allclose(result.weights, 1 / 2000)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_lone_rows_at_every_scale_are_dropped(key, scale):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 16))
    X[:30] *= np.geomspace(100, 1e7, 30)[:, None]
    mean = np.float64(jldme.robust_mean(key, np.float32(X * scale), 0.9).mean) / scale
    assert np.linalg.norm(mean - X[30:].mean(0)) < 0.05


def test_no_row_is_hostile_where_alpha_leaves_less_than_one(key, data):
    mean = jldme.robust_mean(key, data.X[:4], 0.8).mean
    np.testing.assert_allclose(mean, data.X[:4].mean(0), atol=1e-4)


def test_a_minority_of_copies_does_not_take_over():
    """Dropping honest rows lowers the variance too, and would leave the copies a majority."""
    shares = []
    for seed in range(8):
        honest = np.random.default_rng(seed).standard_normal((30, 200)) / np.arange(1, 201) ** 0.3
        honest -= honest.mean(0)
        sigma = np.linalg.norm(honest, 2) / 30**0.5
        X = np.float32(np.vstack([honest, np.tile(sigma * np.eye(200)[-1], (20, 1))]))
        shares.append(jldme.robust_mean(jax.random.key(seed), X, 0.6).weights[30:].sum())
    assert np.mean(shares) < 0.5


def test_copies_that_look_best_still_leave_honest_rows_a_quarter():
    """Among few honest rows with a steep spectrum, the least variance is that of the copies."""
    for seed in range(8):
        honest = np.random.default_rng(seed).standard_normal((30, 200)) / np.arange(1, 201)
        X = np.float32(np.vstack([honest, np.tile(0.6 * np.eye(200)[-1], (20, 1))]))
        assert jldme.robust_mean(jax.random.key(seed), X, 0.6).weights[:30].sum() >= 0.25


def test_a_near_row_is_not_lost_among_copies_beside_far_ones(key, data):
    """On the scale of the far rows, its squared distance from the copies is zero."""
    X = np.where(np.arange(2000)[:, None] < 1200, data.X[0], np.float32(1e30))
    X[1200] = data.X[1]
    np.testing.assert_array_equal(jldme.robust_mean(key, X, 0.6).mean, data.X[0])


def test_a_majority_of_copies_is_exact(key, data):
    X = np.where(np.arange(2000)[:, None] < 1200, data.X[0], data.X)
    np.testing.assert_array_equal(jldme.robust_mean(key, X, 0.6).mean, data.X[0])


@pytest.mark.parametrize("attack", ["line", "crumbs", "spokes", "fog", "echoes"])
def test_the_filter_reaches_the_honest_variance_within_its_allowance(key, attack):
    data, eps = contaminated(0, 2000, 16, 0.7, attack=attack), np.float32(0.3)
    rows, even = np.float32(data.X - data.mean), np.full(2000, 1 / 2000, "f4")
    none = _filter.Fit(weights=even, mean=rows[0], variance=np.float32(np.inf))
    fit, ended = jax.device_get(jax.jit(_filter.least_variance)(key, rows, even, none, eps))
    variance = top_variance(np.float64(rows), fit.weights)
    assert ended and variance / 2 <= fit.variance <= 1.001 * variance <= 2 * data.sigma**2
    assert fit.weights.max() <= 1.02 / 2000 / (1 - _filter.allowance(eps))


def test_the_allowance_for_chance_is_the_gap_that_chance_makes():
    """Hostile rows get to move the mean by all of it, so among many wide rows it has no margin."""
    X = np.random.default_rng(0).standard_normal((50, 2000), np.float32)
    weights = np.float32([np.full(50, 1 / 50), (np.arange(50) < 25) / 25])
    filtered, trimmed = (
        _filter.Fit(weights=w, mean=w @ X, variance=np.float32(50)) for w in weights
    )
    radius = _search._clipping_radius(filtered, trimmed, 1e-6, shares=weights[0], trace=2000.0)
    assert radius == pytest.approx(np.linalg.norm(filtered.mean - trimmed.mean), rel=0.1)


def test_rows_that_the_sample_misses_cannot_move_the_mean(key, monkeypatch, tmp_path):
    """A sorted file of several blocks, with a few remote rows and a small gang."""
    monkeypatch.setattr(padding, "_USUAL_BLOCK", 2**18)
    X = np.random.default_rng(0).standard_normal((100_001, 16), np.float32)
    X[-20_000:, 0] += 8
    X[-20_005:-20_000] = np.float32([1e2, 1e3, 1e5, 1e20, np.nan])[:, None]
    np.save(tmp_path / "rows.npy", X)
    direct = jldme.robust_mean(key, np.load(tmp_path / "rows.npy", mmap_mode="r"), 0.75)
    traced = jax.jit(lambda X: jldme.robust_mean(key, X, 0.75))(X)
    assert np.linalg.norm(direct.mean - X[:-20_005].mean(0)) < 0.02
    assert not direct.weights[-20_005:-20_000].any()
    np.testing.assert_allclose(traced.weights, direct.weights, atol=1e-7)


def test_bad_values_under_vmap(key):
    data = contaminated(0, 2000, 16, 0.8)
    X = np.where(np.arange(2000)[:, None] == data.inlier.argmin(), np.nan, data.X)
    result = jax.vmap(lambda a: jldme.robust_mean(key, X, a))(jnp.array([0.8, 0.5, 2, np.nan, 1]))
    codes = [0, Status.NO_MAJORITY, Status.BAD_ALPHA, Status.BAD_ALPHA, Status.TOO_FEW_ROWS]
    assert result.status.tolist() == codes and data.error(result.mean[0]) < 0.01
    assert np.isnan(result.mean[1:]).all() and not result.weights[1:].any()


def test_refusals(key, data):
    with pytest.raises(ValueError, match=r"jldme\.output_list"):
        jldme.robust_mean(key, data.X, 0.5)
    with pytest.raises(ValueError, match="too few usable rows"):
        jldme.robust_mean(key, data.X * np.nan, 0.8)


def test_a_tree_gives_the_mean_of_its_matrix(key):
    data = contaminated(0, 2000, 16, 0.8)
    tree = {"a": data.X[:, :15].reshape(-1, 3, 5), "b": data.X[:, 15], "honest": data.inlier}
    mean = jldme.tree.robust_mean(key, tree, 0.8).mean
    assert mean["a"].shape == (3, 5) and mean["b"].shape == () and mean["honest"] == np.True_
    expected = jldme.robust_mean(key, data.X, 0.8).mean
    np.testing.assert_array_equal(np.append(mean["a"], mean["b"]), expected)
