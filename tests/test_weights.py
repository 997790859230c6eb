"""Choosing and drawing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from jldme._driver.sample_fit_pass import sample_places
from jldme._random import as_uniform, quick_gaussian, quick_split
from jldme._weights import cheapest, compact, least, quantile


def test_selection_matches_sorting():
    rng = np.random.default_rng(0)
    scores, budget = (
        np.float32(10 ** rng.uniform(-30, 30, 500)),
        np.float32(rng.uniform(0, 0.02, 500)),
    )
    order = np.argsort(scores)
    expected = np.diff(np.minimum(np.cumsum(budget[order]), 1), prepend=0)
    np.testing.assert_allclose(cheapest(scores, budget)[order], expected, atol=1e-5)
    assert quantile(scores, budget, 1.0) == scores[order][expected > 0][-1]


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("n", [2000, 300_000])
def test_budgets_that_sum_to_exactly_the_mass_need_no_far_row(n, rough):
    for near in np.random.default_rng(n).integers(n // 2, n, 12):
        scores = np.float32(np.where(np.arange(n) < near, 1 + np.arange(n), 1e30))
        budget = np.full(n, 1 / np.float32(near), "f4")
        weights = np.float64(cheapest(scores, budget, rough=rough))
        assert not weights[near:].any() and weights.sum() == pytest.approx(1, abs=1e-3)
        assert near * (1 - 0.01 * rough) <= quantile(scores, budget, 1.0, rough) <= near


def test_compact_weights_are_unbiased():
    weights = jnp.asarray(np.random.default_rng(0).dirichlet(np.full(60, 0.5)), jnp.float32)
    index, kept = jax.jit(jax.vmap(lambda u: compact(u, weights, 20)))(jnp.arange(0.5, 4000) / 4000)
    np.testing.assert_allclose(
        np.bincount(index.ravel(), kept.ravel(), 60) / 4000, weights, atol=1e-4
    )


def test_every_row_is_sampled_equally(key):
    draw = jax.vmap(lambda key: sample_places(key, jnp.int32(23), 5))
    places = np.ravel(draw(jax.random.split(key, 4000)))
    np.testing.assert_allclose(np.bincount(places) / 4000, 5 / 23, atol=0.035)


@pytest.mark.parametrize("rough", [False, True])
def test_quantiles_in_64_bits_at_any_scale(rough):
    rng = np.random.default_rng(0)
    values, weights = np.r_[0, 0, 10 ** rng.uniform(-300, 300, 98)], np.ones(100)
    with jax.enable_x64(True):
        found = np.array([quantile(values, weights, mass, rough) for mass in np.arange(1.0, 102)])
    np.testing.assert_allclose(found, [*np.sort(values), np.inf], rtol=0.008 * rough)


def test_the_least_values_are_found_wherever_they_lie():
    """Some lie all in one column of the table, and some after its end."""
    rng, find = np.random.default_rng(0), jax.jit(lambda values: least(values, 20))
    for places in (rng.choice(1610, 20), np.arange(0, 1600, 100), np.arange(1595, 1610)):
        values = np.float32(rng.choice([1, 2, 3, np.inf], 1610))
        values[places] = rng.random(len(places))
        found = np.asarray(find(values))
        assert len(set(found)) == 20
        np.testing.assert_array_equal(values[found], np.sort(values)[:20])


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_quick_keys_are_uniform_and_unrelated_even_from_neighbouring_seeds(generator):
    def draws(seed):
        first = quick_split(jax.random.key(seed, impl=generator), 32)
        return as_uniform(jnp.append(first[1:], quick_split(first[0], 32)), jnp.float32)

    numbers = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(4000)))
    assert scipy.stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-5
    pairs = np.corrcoef(np.hstack([numbers[1:], numbers[:-1]]).T) - np.eye(126)
    assert np.abs(pairs).max() < 6 / 4000**0.5


def test_quick_gaussians_have_normal_projections_in_any_direction():
    """That is what the bounds on a spread assume of their random starts."""
    draws = jax.vmap(lambda i: quick_gaussian(jax.random.key(i), (256,), jnp.float32))
    numbers = np.float64(jax.jit(draws)(jnp.arange(4000)))
    assert scipy.stats.kstest(numbers.ravel(), "norm").pvalue > 1e-5
    along = numbers @ scipy.linalg.hadamard(256) / 16
    assert min(scipy.stats.kstest(x, "norm").pvalue for x in along.T) > 1e-7
