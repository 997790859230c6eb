import jax
import numpy as np
import pytest

import jldme
from jldme import stages

N, D, ALPHA = 600, 8, 0.2
BUDGET = 2 / (ALPHA * N)


def sample(seed, attack, d=D):
    return jldme.datasets.contaminated(seed, N, d, ALPHA, attack=attack)


@pytest.mark.parametrize("d", [D, 64], ids=["trace", "solved"])
@pytest.mark.parametrize("attack", jldme.datasets.ATTACKS)
def test_descend_cost_sanitizes(attack, d):
    for seed in range(5):
        data = sample(seed, attack, d)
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
    half = stages.remove_weight(weights, squares, config=jldme.Config(route="certified"))
    np.testing.assert_allclose(half, [0.1] * 5 + [0] * 5, atol=1e-6)


def test_the_stages_compose(key):
    data = sample(1, "mixture")
    cores = stages.list_loop(key, data.X, BUDGET, ALPHA)
    assert 0.89 <= cores.weight.sum() <= 1.001
    assert data.error(cores.means[cores.valid]) <= 1
    wide = stages.refine(key, data.X, stages.merge(cores, ALPHA), ALPHA)
    # The rounds may leave up to a unit unspent. One group's cores then weigh alpha / 2 or just under,
    # which is the least that `merge` takes for a group, and only groups are widened.
    widened = (wide.valid & (wide.reach > 0)).sum()
    assert widened == 5 or (widened == 4 and cores.weight.sum() <= 0.901)
    assert data.error(wide.means[wide.valid]) <= 0.01


@pytest.mark.parametrize("attack", jldme.datasets.ATTACKS)
def test_the_paper_route(key, attack):
    data = jldme.datasets.contaminated(0, 1000, 32, 0.25, attack=attack)
    found = jldme.output_list(key, data.X, 0.25, config=jldme.Config(route="paper"))
    np.testing.assert_allclose(found.weight[: found.size], 0.25 / 4, rtol=0.06)
    assert data.error(found.means) <= 1 / 0.25**0.5


@pytest.mark.slow
def test_interleaved_groups_get_tight_cores_of_half_a_unit(key):
    groups, rng = 500, np.random.default_rng(0)
    centres = 20 * rng.standard_normal((groups, 16))
    X = np.float32(np.tile(centres, (100, 1)) + rng.standard_normal((100 * groups, 16)))
    alpha = 1 / groups
    cores = stages.list_loop(key, X, 0.02, alpha)
    assert cores.weight[cores.valid].min() >= 0.499 * alpha / 2
    # A group's radius is 4. Only the last cores may have to gather what others left.
    assert (cores.radius > 8).sum() <= 15
