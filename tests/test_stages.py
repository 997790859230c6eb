import jax
import numpy as np
import pytest
from jldme.stages._search import _descend_cost, _dice, _list_loop, _nearby, _probes

import jldme
from jldme import stages
from jldme.stages._routes import make_plan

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
    assert (wide.valid & (wide.reach > 0)).sum() == 5
    assert data.error(wide.means[wide.valid]) <= 0.01


@pytest.mark.parametrize("attack", jldme.datasets.ATTACKS)
def test_the_paper_route(key, attack):
    data = jldme.datasets.contaminated(0, 1000, 32, 0.25, attack=attack)
    found = jldme.output_list(key, data.X, 0.25, config=jldme.Config(route="paper"))
    np.testing.assert_allclose(found.weight[: found.size], 0.25 / 4, rtol=0.06)
    assert data.error(found.means) <= 2 / 0.25**0.5


def strewn(first):
    """So many of the group's rows come first, and the others anywhere."""
    rest = np.random.default_rng(first).permutation(N - first) < ALPHA * N - first
    return np.r_[np.ones(first, bool), rest]


# The last orders repeat in step with the probes, of which the pool has one for every 15 rows.
ORDERS = [*map(strewn, (0, 20, 40, 120)), *(np.arange(N) % 15 // 3 == i for i in range(5))]


@pytest.mark.parametrize("honest", ORDERS)
def test_probes_miss_a_group_no_more_often_than_documented(key, honest):
    plan, rng = make_plan(jldme.Config(), ALPHA, ALPHA, D), np.random.default_rng(0)
    X, budget = np.float32(rng.standard_normal((N, D))), jax.numpy.full(N, BUDGET)

    def draws(key):
        dice = _dice.roll(jax.random.split(key), 1, plan, X.dtype).at(0)
        pool = _nearby.draw_pool(key, jax.numpy.asarray(X), budget, plan)
        return _probes._draw(dice, budget, plan)[0], pool.index[:: _nearby._SPACING]

    for probes, rate in zip(
        jax.jit(jax.vmap(draws))(jax.random.split(key, 5000)), (3, 8), strict=True
    ):
        assert np.mean(~honest[np.asarray(probes)].any(1)) <= np.exp(-rate) + 0.003


def test_interleaved_groups_get_tight_cores_of_half_a_unit(key):
    groups, rng = 500, np.random.default_rng(0)
    centres = 20 * rng.standard_normal((groups, 16))
    X = np.float32(np.tile(centres, (100, 1)) + rng.standard_normal((100 * groups, 16)))
    alpha = 1 / groups
    plan, budget = make_plan(jldme.Config(), alpha, alpha, 16), np.full(len(X), 0.02, np.float32)
    cores = jax.jit(_list_loop.nearby_loop, static_argnums=4)(key, X, budget, alpha, plan)
    assert cores.weight[cores.valid].min() >= 0.499 * alpha / 2
    # A group's radius is 4. Only the last cores may have to gather what others left.
    assert (cores.radius > 8).sum() <= 15


def test_a_descent_goes_on_from_a_tie_only_while_the_budget_holds_it():
    data = jldme.datasets.contaminated(0, 1000, 400, 0.1, attack="close_mixture")
    X, plan = jax.numpy.asarray(data.X), make_plan(jldme.Config(), 0.1, 0.1, 400)
    full, ties = jax.numpy.full(1000, 0.02), 0

    @jax.jit
    def descend(seed, budget, trail):
        keys = jax.random.split(jax.random.key(seed), 3)
        dice = _dice.roll(keys[:2], _descend_cost.MOST_STEPS, plan, X.dtype)
        guess = plan.kernel.first_guess(keys[2], X.dtype)
        return _descend_cost.descend_cost(dice, X, budget, np.int32(20), plan, trail, guess)

    for seed in range(12):
        _, removed, trail = descend(seed, full, _descend_cost.no_trail(X, plan))
        left, spare = full - removed, trail.view
        for budget in (left, jax.numpy.where(spare.weights > 0.005, 0, left)):
            best, removed, _ = descend(seed + 100, budget, trail)
            assert (removed <= budget * 1.0001).all() and 0.499 <= removed.sum() <= 1.001
            if trail.tied and np.minimum(spare.weights, budget).sum() >= 0.9:
                assert best.log_cost <= spare.log_cost
                ties += best.log_cost == spare.log_cost
            else:
                assert best.log_cost != spare.log_cost
    assert ties
