"""The dichotomy itself, and the final error, on inputs built against every departure."""

import functools
import operator

import exploits
import jax
import numpy as np
import pytest
from exploits import HONEST, isotropic, star

import jldme
from jldme import _decoding, stages

# Alpha, d, and whether alpha is traced. `test_accuracy` checks that these shapes name their kernels.
KERNELS = {
    "trace": (0.1, 16, False),
    "dense": (0.2, 40, False),
    "sketched": (0.2, 96, False),
    "traced": (0.2, 16, True),
}
# In sigma / sqrt(alpha): a core is near within the first, and a list must be within the second.
# Rounds borrow honest weight from up to 3.6 away, and the stars are hundreds away.
NEAR, LIMIT = 4.0, 1.5
kernels = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
attacks = pytest.mark.parametrize("exploit", exploits.AGAINST_THE_SEARCH)
with_traced_alpha = jax.jit(functools.partial(stages.draw_sample, min_alpha=0.1))


def shuffled(exploit, seed, alpha, d):
    rng = np.random.default_rng(seed)
    X = np.float32(exploit(rng, alpha, d))
    order = rng.permutation(len(X))
    return X[order], order < HONEST


def error(found, alpha, mean=0):
    return np.linalg.norm(np.float64(found.means) - mean, axis=1).min() * alpha**0.5


def sample_of(key, X, kernel):
    """With a traced alpha, the sample carries a plan for any from 0.1 up to the later stages."""
    alpha, _, traced = kernel
    return (with_traced_alpha if traced else stages.draw_sample)(key, X, alpha)


def rounds(key, X, honest, kernel):
    """The programs of `output_list`'s search, one round at a time. All rows are drawn.

    Returns the cores, and the honest rows' budget before each round and after the last.
    """
    sample = sample_of(key, X, kernel)
    np.testing.assert_array_equal(sample.rows[: len(X)], X)
    setup, state = _decoding._set_up(key, sample)
    budgets = [state.b]
    for until in range(1, sample.plan.rounds + 1):
        state = _decoding._output_list(setup, sample, state, np.int32(until))
        budgets.append(state.b)
    return jax.device_get(state.L), np.float64(budgets)[:, : len(X)] @ honest


def decode(key, X, kernel):
    """`test_parts` checks that these stages are `output_list`. Here they share its programs."""
    keys = jax.random.split(key, 3)
    sample = sample_of(keys[0], X, kernel)
    cores = stages.search(keys[1], sample)
    listed = stages.measure(keys[2], X, sample, stages.shortlist(sample, cores))
    return stages.cover(sample, cores, listed)


@kernels
@attacks
def test_far_rounds_remove_almost_no_honest_weight(kernel, exploit):
    alpha, d, _ = kernel
    for seed in range(3):
        X, honest = shuffled(exploit, seed, alpha, d)
        cores, budgets = rounds(jax.random.key(seed), X, honest, kernel)
        taken = -np.diff(budgets)
        far = np.linalg.norm(np.float64(cores.means), axis=1) * alpha**0.5 > NEAR
        # The dichotomy holds for as long as the honest rows have a unit of their two.
        in_force = (cores.mass > 0) & (budgets[:-1] >= 1.01)
        assert (taken[far & in_force] <= alpha / 32).all()
        assert (~far & in_force).any() and (cores.mass[cores.mass > 0] >= 0.499).all()


@kernels
@attacks
def test_the_list_holds_the_honest_mean(kernel, exploit):
    alpha, d, _ = kernel
    for seed in range(5, 8):
        X, _ = shuffled(exploit, seed, alpha, d)
        assert error(decode(jax.random.key(seed), X, kernel), alpha) <= LIMIT


@pytest.mark.parametrize(
    ("name", "lockstep"),
    [("traced", False), ("sketched", True)],
    ids=["jit with a traced alpha", "lockstep with a solver"],
)
@pytest.mark.slow
def test_the_list_holds_the_honest_mean_under_a_users_transformation(name, lockstep):
    """In lockstep three members meet three exploits, so that their loops end at different times."""
    (alpha, d, traced), count = KERNELS[name], len(exploits.AGAINST_THE_SEARCH)
    config = jldme.Config(vectorize=lockstep or None)

    def call(key, X, traced_alpha):
        own = traced_alpha if traced else alpha
        return jldme.output_list(key, X, own, min_alpha=0.1, config=config)

    program = jax.jit(jax.vmap(call) if lockstep else call)
    for seed in range(20, 22):
        Xs = np.stack([shuffled(each, seed, alpha, d)[0] for each in exploits.AGAINST_THE_SEARCH])
        batch = jax.random.split(jax.random.key(seed), count), Xs, np.full(count, alpha, "f4")
        if lockstep:
            threes = [program(*(x[i : i + 3] for x in batch)) for i in range(0, count, 3)]
            lists = [
                jax.tree.map(operator.itemgetter(i), x)
                for x in jax.device_get(threes)
                for i in range(3)
            ]
        else:
            lists = list(map(program, *batch))
        assert all(found.status == 0 and error(found, alpha) <= LIMIT for found in lists)


@attacks
@pytest.mark.slow
def test_the_default_is_never_much_worse_than_the_certified_route(exploit):
    alpha, d, _ = KERNELS["dense"]
    for seed in range(10, 12):
        X, _ = shuffled(exploit, seed, alpha, d)
        default, certified = (
            error(jldme.output_list(jax.random.key(seed), X, alpha, config=config), alpha)
            for config in (jldme.Config(), jldme.Config(route="certified"))
        )
        assert default <= certified + 0.5 and certified <= 2.5


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9, 1e30])
@pytest.mark.slow
def test_a_long_list_at_any_distance(far):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.permutation(star(rng, 0.025, 16, far=far, honest=50)))
        assert error(jldme.output_list(jax.random.key(seed), X, 0.025), 0.025) <= 0.1


@pytest.mark.parametrize("apart", [1e-4, 0.01, 0.1, 0.25])
@pytest.mark.slow
def test_needless_groups_do_not_crowd_out_the_honest_core(key, apart):
    X = np.float32(exploits.crowded_list(apart))
    sigma = np.linalg.norm(X[:199] - X[:199].mean(0), 2) / 199**0.5
    assert error(jldme.output_list(key, X, 0.05), 0.05, X[:199].mean(0)) <= 0.5 * sigma


ORDERS = {
    "sorted": lambda rng, n: np.arange(n),
    # The rows that stand in for a solver's weights are evenly spaced, and so is this.
    "interleaved": lambda rng, n: np.arange(n).reshape(5, -1).T.ravel(),
    "reversed": lambda rng, n: np.arange(n)[::-1],
}


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("honest", [101, 200, 20_000], ids=["padded", "whole", "sampled"])
@pytest.mark.slow
def test_the_order_and_number_of_rows_hide_nothing(order, honest):
    """The largest is passed in several blocks, some of which hold no honest row."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = np.float32(star(rng, 0.2, 96, honest=honest))
        X[-honest // 4 :] = np.finfo("f4").max  # Padding looks like this.
        found = jldme.output_list(jax.random.key(seed), X[order(rng, len(X))], 0.2)
        assert error(found, 0.2) <= 0.1


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_thinning_keeps_the_budget_and_the_honest_share_in_any_order(order):
    """At four times `min_alpha`, a quarter of the sample is searched."""
    rng = np.random.default_rng(0)
    places = order(rng, 2000)
    X, honest = np.float32(rng.standard_normal((2000, 16))), places < 800
    X[places >= 1800] = np.nan
    sample = with_traced_alpha(jax.random.key(0), X, 0.4)
    budgets = np.float64(
        [_decoding._set_up(jax.random.key(i), sample)[0].budget for i in range(100)]
    )
    np.testing.assert_allclose(budgets.sum(1), 0.9 * 2 / 0.4, atol=0.0101)
    assert budgets[budgets > 0].min() >= 0.00999 and not budgets[:, places >= 1800].any()
    assert (budgets @ honest).min() >= 5 / 4 and abs((budgets @ honest).mean() - 2) <= 0.05


@pytest.mark.parametrize("alpha", [0.2, 0.5])
@pytest.mark.slow
def test_far_above_min_alpha_the_search_is_short_and_finds_the_honest_mean(alpha):
    for seed, order in enumerate(ORDERS.values()):
        key, rng = jax.random.key(seed), np.random.default_rng(seed)
        X = np.float32(star(rng, alpha, 16, honest=round(2000 * alpha)))
        sample = with_traced_alpha(key, X[order(rng, len(X))], alpha)
        setup, _ = _decoding._set_up(key, sample)
        assert abs((setup.probes.budget > 0).sum() - 8 * 2 / alpha) <= 1
        assert sample.plan.neighbours(len(X)) == 300
        cores = jax.device_get(stages.search(key, sample))
        assert np.linalg.norm(cores.means[cores.valid], axis=1).min() * alpha**0.5 <= LIMIT


@pytest.mark.slow
def test_rare_far_honest_rows_do_not_mislead_the_sample():
    """They hold all the variance, so a sample that meets one has a far larger sigma."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = star(rng, 0.1, 16, far=30, honest=4000)
        X[:4000] = 0
        X[:32] = 2000**0.5 * np.vstack([np.eye(16), -np.eye(16)])
        found = jldme.output_list(jax.random.key(seed), np.float32(rng.permutation(X)), 0.1)
        assert error(found, 0.1) <= LIMIT


def test_a_star_in_the_span_of_few_rows():
    """Copies make the factorisation singular, and the shortest row is hostile."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = star(rng, 0.2, 5000, far=10 ** rng.uniform(1.5, 20), honest=10)
        X[:10] = isotropic(rng, 5000, 10)
        mean = 100 * rng.standard_normal(5000)
        X = np.float32(X + mean)
        X[-1] = 0
        found = jldme.output_list(jax.random.key(seed), rng.permutation(X), 0.2)
        assert error(found, 0.2, mean) <= LIMIT
