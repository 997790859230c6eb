"""A row of weight k stands for k copies. `test_invariance.py` has the other forms of rows."""

import warnings

import adversary
import chex
import exploits
import invariance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jldme
from jldme import Config, Status
from jldme._driver import padding
from jldme._driver.sample_fit_pass import weighted_places
from jldme._weights import thinned
from jldme.sklearn import ListDecoder

N, D, ALPHA, MAJORITY = 2000, 16, 0.1, 0.8
ENTRY_POINTS = {
    "list": lambda key, X, w: jldme.output_list(key, X, ALPHA, weights=w),
    "mean": lambda key, X, w: jldme.robust_mean(key, X, MAJORITY, weights=w),
    "certificate": lambda key, X, w: jldme.certify(key, np.eye(10, D), X, ALPHA, 2.0, weights=w),
}


def gaussian(seed, n=N):
    return np.random.default_rng(seed).standard_normal((n, D), np.float32)


def nearest(found, mean):
    return np.linalg.norm(np.asarray(found.means) - mean, axis=-1).min()


def few_heavy_rows(seed, n):
    """Forty honest rows hold a share alpha. The others lie in 20 groups that each hold less."""
    X, rng = gaussian(seed, n), np.random.default_rng(seed)
    X[40:] += 100 * gaussian(seed + 1, 20)[np.arange(n - 40) % 20]
    weights = rng.uniform(1, 3, n)
    weights[:40] *= ALPHA / (1 - ALPHA) * weights[40:].sum() / weights[:40].sum()
    order = rng.permutation(n)
    return X[order], weights[order], np.average(X[:40], 0, weights[:40])


@pytest.mark.parametrize("n", [N, 20_000], ids=["all rows", "sampled"])
def test_few_heavy_rows_get_their_weighted_mean(n):
    for seed in range(3):
        X, weights, mean = few_heavy_rows(seed, n)
        found = jldme.output_list(jax.random.key(seed), X, ALPHA, weights=weights)
        best = np.linalg.norm(found.means - mean[None], axis=1).argmin()
        assert nearest(found, mean) <= 1e-3 and found.weight[best] == pytest.approx(ALPHA, 1e-3)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_only_ratios_matter_and_rows_of_weight_zero_are_absent(key, name):
    X, weights = gaussian(0), np.random.default_rng(0).integers(0, 4, N)
    expected = ENTRY_POINTS[name](key, X, weights)
    for scale, filler in ((2.0**-1000, np.nan), (2.0**1000, 1e30), (1, 0)):
        rows = np.where(weights[:, None] > 0, X, np.float32(filler))
        chex.assert_trees_all_equal(ENTRY_POINTS[name](key, rows, weights * scale), expected)


def test_counted_rows_give_what_their_copies_give(key):
    """There are fewer distinct rows than `1 / alpha`."""
    points, counts = 10 * gaussian(1, 6), np.array([800, 400, 300, 200, 200, 100])
    X, weights = np.pad(points, ((0, N - 6), (0, 0))), np.pad(counts, (0, N - 6))
    for found in (
        jldme.output_list(key, np.repeat(points, counts, 0), ALPHA),
        jldme.output_list(key, X, ALPHA, weights=weights),
    ):
        assert all(nearest(found, point) == 0 for point in points[:5])
        np.testing.assert_allclose(
            np.sort(found.weight[found.is_group])[-5:], counts[4::-1] / N, 1e-5
        )


def test_light_rows_cannot_crowd_the_honest_ones_out_of_a_neighbourhood():
    """Around the honest mean, rows of almost no weight are nearer than any honest row is."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        star = np.float32(exploits.star(rng, ALPHA, D, honest=40))
        X = np.vstack([star, np.float32(0.01) * gaussian(seed, N - len(star))])
        weights = np.where(np.arange(N) < len(star), 1, 1e-9)
        found = jldme.output_list(jax.random.key(seed), X, ALPHA, weights=weights)
        assert nearest(found, star[:40].mean(0)) <= 0.1


@pytest.mark.parametrize("victim", ["list", "mean", "certificate"])
@pytest.mark.slow
def test_the_adversary_gains_nothing_by_choosing_weights(victim):
    alpha, limit = {"list": (ALPHA, 2), "mean": (MAJORITY, 2.5), "certificate": (ALPHA, 1)}[victim]
    runs = adversary.hunt(adversary.Target(N, D, alpha, victim=victim, weighted=True), 30, seed=0)
    assert max(run.error for run in runs) <= limit and not any(run.status for run in runs)


def test_a_heavy_honest_row_counts_in_full(key):
    for seed in range(5):
        X, weights = gaussian(seed), np.r_[0.02 * N, np.ones(N - 1)]
        result = jldme.robust_mean(key, X, MAJORITY, weights=weights)
        np.testing.assert_allclose(result.mean, np.average(X, 0, weights), atol=1e-4)
        np.testing.assert_allclose(result.weights, weights / weights.sum(), rtol=1e-3)


@pytest.mark.parametrize("share", [0.05, 0.15, 0.4])
def test_an_honest_row_that_makes_most_of_sigma_leaves_the_mean_within_the_bound(key, share):
    weights = np.r_[share / (1 - share) * (N - 1), np.ones(N - 1)]
    for seed in range(5):
        case = invariance.Case(gaussian(seed), np.zeros(N), weights=weights)
        result = jldme.robust_mean(key, case.X, MAJORITY, weights=weights)
        assert case.distances(result.mean) <= case.sigma * (1 / MAJORITY - 1) ** 0.5


@pytest.mark.slow
def test_a_group_of_few_rows_and_some_very_heavy_ones_has_an_entry_within_sigma():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        case, weights = invariance.groups(rng, 50, 5000, 0.2), rng.lognormal(0, 1.5, (5, 10))
        case = case.with_rows(case.X, weights=(weights / weights.sum(1)[:, None]).ravel())
        found = jldme.output_list(jax.random.key(seed), case.X, 0.2, weights=case.weights)
        assert case.distances(found.means).min() <= case.sigma


@pytest.mark.parametrize("far", [12, 1e3, 1e30])
def test_a_heavy_far_row_is_dropped_as_its_copies_would_be(key, far):
    """Its share is exactly `1 - alpha`, so rounding must not leave it a sliver."""
    X, weights = gaussian(0), np.random.default_rng(0).uniform(0.1, 2, N)
    X[0, 0], weights[0] = far, weights[1:].sum() * (1 / MAJORITY - 1)
    result = jldme.robust_mean(key, X, MAJORITY, weights=weights)
    np.testing.assert_allclose(result.mean, np.average(X[1:], 0, weights[1:]), atol=1e-4)


def test_a_certificate_sees_a_plausible_set_that_only_the_weights_make(key):
    X, weights, mean = few_heavy_rows(0, N)
    found = jldme.output_list(key, X, ALPHA, weights=weights).means
    gaps = np.linalg.norm(found - mean[None], axis=1)
    good, lacking = (np.asarray(found)[np.argsort(gaps)[i:][:10]] for i in (0, (gaps < 50).sum()))
    certificates = (jldme.certify(key, x, X, ALPHA, 2.0, weights=weights) for x in (good, lacking))
    tight, loose = (float(each.radius) for each in certificates)
    assert tight <= 4 * 2 / ALPHA**0.5 and loose >= gaps[gaps >= 50].min()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_wrong_weights_are_refused(key, name):
    X, ones = gaussian(0), np.ones(N)
    for weights, message in (
        (-ones, r"weights\[0\] is -1"),
        (np.r_[ones[1:], np.inf], "weights must be finite"),
        (ones * np.nan, "weights must be finite"),
        (0 * ones, "weights is zero for all rows"),
        (ones[1:], "weights has 1999 entries for 2000 rows"),
        (ones[:, None], r"weights must have shape \(rows,\)"),
        (1.0, r"weights must have shape \(rows,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            ENTRY_POINTS[name](key, X, weights)
    with pytest.raises(ValueError, match=r"too few usable rows|share alpha"):
        jldme.output_list(
            key,
            np.where(ones.cumsum()[:, None] > 1, X, np.nan),
            ALPHA,
            weights=np.r_[1e5, ones[1:]],
        )


@pytest.mark.parametrize("name", ["list", "mean"])
@pytest.mark.slow
def test_a_bootstrap_maps_over_weights_and_wrong_ones_get_a_status(key, name, monkeypatch):
    """The rows are sampled, and are read in several blocks."""
    monkeypatch.setattr(padding, "_MOST_ROWS_IN_A_BLOCK", 2**12)
    X, counts = gaussian(0, 9001), np.float32(np.random.default_rng(0).poisson(1, (6, 9001)))
    counts[1] *= 3e37
    counts[2, 0], counts[3, 0], counts[4, 0], counts[5] = -1, np.nan, np.inf, 0
    with jax.numpy_dtype_promotion("strict"):
        results = jax.jit(jax.vmap(lambda w: ENTRY_POINTS[name](key, X, w)))(counts)
    assert results.status.tolist() == [0, 0] + [Status.BAD_WEIGHTS] * 4
    means = np.asarray(results.means if name == "list" else results.mean[:, None])
    for own, weights in zip(means[:2], np.float64(counts), strict=False):
        assert np.linalg.norm(own - np.average(X, 0, weights), axis=1).min() <= 5e-3
    assert np.isnan(means[2:]).all()


@pytest.mark.slow
def test_the_papers_route_takes_the_weights_for_budgets(key):
    X, weights, mean = few_heavy_rows(0, 300)
    found = jldme.output_list(key, X, ALPHA, weights=weights, config=Config(route="certified"))
    assert nearest(found, mean) <= 1 / ALPHA**0.5


def test_absent_rows_that_float32_cannot_hold_cause_no_warning(key):
    X = np.where(np.arange(N)[:, None] < 100, np.float64(gaussian(0)), 1e300)
    with warnings.catch_warnings(action="error"):
        result = jldme.robust_mean(key, X, MAJORITY, weights=np.arange(N) < 100)
    assert np.linalg.norm(result.mean - X[:100].mean(0)) <= 1e-4


def test_rows_are_drawn_in_proportion_to_their_weights(key):
    weights = np.float32([0, 5, 1e-3, 0, 0.3, 1, 1e-20, 40, 0.01, 0])
    draw = jax.vmap(lambda key: weighted_places(key, jnp.asarray(weights), 8))
    places, draws = jax.device_get(jax.jit(draw)(jax.random.split(key, 20_000)))
    assert (draws.sum(1) == 8).all() and (weights[places] > 0).all()
    counts, expected = (
        np.bincount(places.ravel(), draws.ravel(), 10),
        160_000 * weights / weights.sum(),
    )
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1e-6).all()


def test_thinning_keeps_heavy_budgets_and_the_others_on_average():
    rng = np.random.default_rng(0)
    budget = np.float32(0.01 * 10 ** rng.uniform(-3, 1, 200) * (rng.random(200) < 0.9))
    offsets = rng.random((20_000, 200), np.float32)
    after = np.float64(jax.jit(jax.vmap(lambda u: thinned(u, budget, 0.01)))(offsets))
    assert (
        after[after > 0].min() >= 0.00999
        and (after == budget)[:, (budget >= 0.01) | (budget == 0)].all()
    )
    assert np.abs(after.sum(1) - budget.sum()).max() <= 0.0101
    light = (budget > 0) & (budget < 0.01)
    draws, expected = after.sum(0)[light] / 0.01, 20_000 * budget[light] / 0.01
    assert scipy.stats.poisson.pmf(draws.round(), expected).min() > 1e-9


def test_the_estimator_takes_sample_weight():
    X, weights, mean = few_heavy_rows(0, N)
    model = ListDecoder(ALPHA, random_state=0).fit(X, sample_weight=weights)
    assert nearest(model.candidates_, mean) <= 1e-3
    with pytest.raises(ValueError, match="sample_weight has 5 entries"):
        model.fit(X, sample_weight=weights[:5])
