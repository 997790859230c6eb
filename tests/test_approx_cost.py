import jax
import numpy as np
import oracles
import pytest

import jldme
from jldme import Config, Status
from jldme.linalg._kernel import choose_kernel

N, D = 120, 12
ORIGIN = np.zeros(D)


def instance(seed, d=D):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((N, d)) * np.linspace(2, 0.5, d), rng.uniform(2, 6, N) / N


def check(result, Z, budget, k, tol, optimum):
    weights = np.asarray(result.weights, float)
    assert result.status == Status.SUCCESS
    assert (weights >= 0).all() and (weights <= budget * 1.0001).all()
    assert 1 - tol - 1e-5 <= weights.sum() <= 1.0001
    assert oracles.ky_fan(Z[..., None], weights, k) <= result.cost * 1.0001 <= optimum * 1.0002
    assert (1 - tol) * optimum <= result.lower_bound <= optimum * 1.00001


SOLVERS = {
    "dense": (Config(), D, 0.01),
    "certified": (Config(route="certified"), D, 0.05),
    "printed": (Config(route="printed"), D, 0.05),
    "matrix-free certified": (Config(route="certified", dense_limit=0), 30, 0.05),
    "matrix-free printed": (Config(route="printed"), 30, 0.05),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_against_clarabel(key, name):
    config, d, tol = SOLVERS[name]
    purpose = "printed" if config.route == "printed" else "certified"
    assert choose_kernel(d, 3, config.dense_limit, purpose).dense != ("matrix-free" in name)
    for seed in range(2):
        Z, budget = instance(seed, d)
        result = jldme.approx_cost(key, Z + 3, budget, np.full(d, 3), 3, tol=tol, config=config)
        check(result, Z, budget, 3, tol, oracles.least_cost(Z, budget, 3))


@pytest.mark.slow
def test_the_printed_solver_needs_few_iterations_on_many_rows(key):
    """If the worst row set each certificate, these would take up to 1,300."""
    data, config = jldme.datasets.contaminated(0, 4000, 30, 0.5), Config(route="printed")
    for probe in data.X[:3]:
        found = jldme.approx_cost(key, data.X, 1e-3, probe, 4, tol=0.1, config=config)
        assert found.status == 0 and found.iterations <= 300


@pytest.mark.slow
def test_the_printed_solver_ends_on_a_flat_spectrum_in_many_columns(key):
    """With six Lanczos steps for the exponential, most of these would use all their iterations."""
    config = Config(route="printed", max_iterations=600)
    for seed in range(2):
        data = jldme.datasets.contaminated(seed, 2000, 256, 0.5)
        found = jldme.approx_cost(key, data.X, 2e-3, data.mean, 4, tol=0.1, config=config)
        assert found.status == 0


def test_the_iteration_limit_is_for_the_whole_search(key):
    (Z, budget), config = instance(0), Config(route="certified", max_iterations=10)
    result = jldme.approx_cost(key, Z, budget, ORIGIN, 3, tol=1e-4, config=config)
    assert result.status == Status.ITERATION_LIMIT and result.iterations == 10


@pytest.mark.slow
def test_matrix_free_against_dense(key):
    data = jldme.datasets.contaminated(0, 600, 150, 0.25, attack="camouflage")
    arguments = key, data.X, 8 / 600, data.mean, 4
    dense = jldme.approx_cost(*arguments, tol=0.002)
    free = jldme.approx_cost(*arguments, tol=0.03, config=Config(dense_limit=0))
    check(free, data.X - data.mean, 8 / 600, 4, 0.032, dense.lower_bound / 0.998)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_hostile_rows_and_scales(key, scale):
    Z, budget = instance(0)
    optimum = oracles.least_cost(Z[20:], budget[20:], 3)
    X = np.float32(Z * scale)
    X[:10, 0], X[10:20, 1] = np.nan, 1e30
    result = jldme.approx_cost(key, X, budget, ORIGIN, 3)
    assert not result.weights[:20].any()
    assert 0.99 * optimum <= float(result.lower_bound) / scale**2 <= optimum * 1.0001


def test_traced_ranks_and_bad_members(key):
    Z, budget = instance(1)
    budgets, ranks = np.stack([budget, budget, budget / 100, budget]), np.array([1, 99, 1, 0])
    results = jax.vmap(lambda b, k: jldme.approx_cost(key, Z, b, ORIGIN, k))(budgets, ranks)
    assert list(results.status) == [0, 0, Status.BAD_BUDGET, Status.BAD_INPUT]
    for i, k in enumerate([1, D]):
        member = jax.tree.map(lambda field, i=i: field[i], results)
        check(member, Z, budget, k, 0.01, oracles.least_cost(Z, budget, k))
    assert np.isnan(results.cost[2:]).all()


def test_edges(key):
    Z, budget = instance(0)
    zero = jldme.approx_cost(key, 0 * Z, budget, ORIGIN, 3)
    assert zero.cost == zero.status == 0 and zero.weights.sum() == pytest.approx(1)
    forced = jldme.approx_cost(key, Z, 1 / N, ORIGIN, 3)
    assert forced.status == 0
    assert forced.lower_bound == pytest.approx(
        oracles.ky_fan(Z[..., None], np.full(N, 1 / N), 3), rel=0.011
    )
    stopped = jldme.approx_cost(key, Z, budget, ORIGIN, 3, tol=1e-7)
    assert stopped.status == Status.ITERATION_LIMIT
    assert stopped.lower_bound <= oracles.least_cost(Z, budget, 3)
    for bad in (budget / 100, -budget):
        with pytest.raises(ValueError, match="budget"):
            jldme.approx_cost(key, Z, bad, ORIGIN, 3)
