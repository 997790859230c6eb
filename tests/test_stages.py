import jax
import numpy as np
import pytest
from jldme.stages._listing._pairs import add_pairs

import jldme
from jldme import stages
from jldme._rows._sample import sample_rows
from jldme.stages._listing._nearest import nearest_entry

N, D, ALPHA = 600, 8, 0.2
BUDGET = 2 / (ALPHA * N)


def sample(seed, attack):
    return jldme.datasets.contaminated(seed, N, D, ALPHA, attack=attack)


@pytest.mark.parametrize("attack", jldme.datasets.ATTACKS)
def test_descend_cost_sanitizes(attack):
    for seed in range(5):
        data = sample(seed, attack)
        result = jldme.descend_cost(jax.random.key(seed), data.X, BUDGET, ALPHA)
        weights = np.asarray(result.weights, float)
        assert (weights >= 0).all() and (weights <= BUDGET * 1.0001).all()
        assert 0.499 <= weights.sum() <= 1.001
        assert data.error(result.mean) <= 2 / ALPHA**0.5 or weights[data.inlier].sum() <= ALPHA / 4


def test_warm_start_is_cheap(key):
    data = sample(0, "scatter")
    squares = np.sort(
        np.square(data.X - np.asarray(stages.warm_start(key, data.X, BUDGET, ALPHA))).sum(1)
    )
    assert squares[: round(1 / BUDGET)].mean() <= 2 * D * data.sigma**2


def test_weight_removal_spares_distant_rows():
    weights, squares = np.full(10, 0.1), np.r_[np.linspace(1, 1.7, 8), 50, 60]
    np.testing.assert_allclose(stages.remove_weight(weights, squares), [0.1] * 8 + [0] * 2)
    half = stages.remove_weight(weights, squares, config=jldme.Config(route="paper"))
    np.testing.assert_allclose(half, [0.1] * 5 + [0] * 5, atol=1e-6)


def test_the_stages_compose(key):
    data = sample(1, "mixture")
    cores = stages.list_loop(key, data.X, BUDGET, ALPHA)
    assert 0.89 <= cores.weight.sum() <= 1.001
    assert data.error(cores.means[cores.valid]) <= 1
    wide = stages.refine(key, data.X, stages.merge(cores, ALPHA), ALPHA)
    assert wide.valid.sum() == 5
    assert data.error(wide.means[wide.valid]) <= 0.01


def test_the_paper_route():
    for seed, attack in enumerate(["mixture", "camouflage", "tight_decoys", "garbage"]):
        data = jldme.datasets.contaminated(seed, 120, 8, 0.34, attack=attack)
        found = jldme.output_list(
            jax.random.key(seed), data.X, 0.34, config=jldme.Config(route="paper")
        )
        assert found.size <= 4 / 0.34
        np.testing.assert_allclose(found.weight[: found.size], 0.34 / 4, rtol=1e-3)
        assert data.error(found.means) <= 1 / 0.34**0.5


def test_every_row_is_sampled_equally(key):
    X, usable = jax.numpy.arange(23.0)[:, None], jax.numpy.ones(23, bool)
    rows, real = jax.jit(jax.vmap(lambda k: sample_rows(k, X, usable, 5)))(
        jax.random.split(key, 4000)
    )
    np.testing.assert_allclose(np.bincount(rows[real].astype(int).ravel()) / 4000, 0.2, atol=0.03)


def test_nearest_entry_at_mixed_scales():
    rng = np.random.default_rng(0)
    scales = np.repeat([1e-20, 1, 1, 1e25], 2)
    means = np.float32(
        np.repeat([0, 50, 1e6, 1e28], 2)[:, None]
        + 20 * scales[:, None] * rng.standard_normal((8, D))
    )
    labels = np.arange(400) % 8
    X = np.float32(means[labels] + scales[labels, None] * rng.standard_normal((400, D)))
    radius = np.float32(scales * D**0.5)
    np.testing.assert_array_equal(
        jax.jit(nearest_entry)(X, means, 4 * radius, radius, radius / 2, radius > 0), labels
    )


def test_light_neighbours_are_also_listed_as_a_pair():
    ones = np.ones(5, np.float32)
    entries = stages.Entries(
        means=np.float32([[0], [3], [50], [0], [0]]),
        weight=np.float32([0.1, 0.05, 0.1, 0, 0]),
        **dict.fromkeys(["count", "radius", "spread", "bound", "reach"], ones),
    )
    listed = jax.jit(add_pairs)(entries, 0.2, 5)
    np.testing.assert_allclose(listed.means[listed.valid].ravel(), [0, 3, 50, 1], atol=1e-6)
    assert jax.jit(add_pairs)(entries, 0.2, 3).valid.sum() == 3


@pytest.mark.parametrize(("spread", "left"), [(1.1, 1), (1.8, 2)])
def test_only_cells_of_the_same_shape_are_fragments(spread, left):
    spreads, radius = np.float32([1.05, spread]), np.float32([6, 6])
    entries = stages.Entries(
        means=np.float32(1.6 * np.eye(2, 64) * [[0], [1]]),
        weight=np.float32([0.5, 0.5]),
        count=np.float32([500, 500]),
        radius=radius,
        spread=spreads,
        bound=spreads,
        reach=2 * radius,
    )
    assert stages.merge(entries, 0.5, refined=True).valid.sum() == left
