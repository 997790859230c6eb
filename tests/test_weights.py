"""Choosing and drawing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jldme._weights import cheapest, compact, quantile
from jldme.stages._sample import sample_places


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
