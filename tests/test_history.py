"""The history of a search and of a solver, and the paper's parameters."""

import itertools
import math
import pickle
import warnings

import exploits
import jax
import numpy as np
import oracles
import pytest
from scipy import sparse

import jldme
from jldme import Config, Status, stages
from jldme._alpha import rank_for
from jldme._search.plan import make_plan
from jldme.datasets import contaminated
from jldme.plot import plot_history


def check_form(history, X):
    """Each core is the mean of about the weight that its round removed."""
    history = jax.device_get(history)
    rounds, steps = history.rounds, (~np.isnan(history.costs)).sum(1)
    assert history.status == 0 and steps[:rounds].all() and not steps[rounds:].any()
    assert np.isnan(history.means[rounds:]).all() and not history.removed[rounds:].any()
    assert all((np.diff(row[:k]) < 0).all() for row, k in zip(history.costs, steps, strict=True))
    assert history.removed.min() >= 0 and history.removed[:rounds].sum(1).min() >= 0.499
    left = history.budget - history.removed.sum(0)
    assert left.min() >= -1e-6 and left.sum() < 1
    for removed, mean in zip(history.removed[:rounds], history.means, strict=False):
        offsets = np.float64(X[history.rows][removed > 0]) - mean
        assert (
            np.linalg.norm(np.average(offsets, 0, removed[removed > 0]))
            <= 0.6 * np.linalg.norm(offsets, axis=1).max()
        )
    return steps


def test_it_is_the_search_of_output_list(key):
    """At this alpha the programs are shared, and the sample is drawn and thinned."""
    data, keys = contaminated(0, 5000, 16, 0.13), jax.random.split(key, 3)
    history, sample = stages.history(key, data.X, 0.13), stages.draw_sample(keys[0], data.X, 0.13)
    check_form(history, data.X)
    cores = stages.search(keys[1], sample)
    np.testing.assert_array_equal(data.X[history.rows], sample.rows)
    assert history.means.shape == cores.means.shape == (32, 16)
    np.testing.assert_allclose(history.means[: history.rounds], cores.means[cores.valid], atol=1e-4)


def test_screened_descents_on_rows_that_are_padded(key):
    longest = 0
    for seed, exploit in enumerate(exploits.AGAINST_THE_SEARCH):
        X = np.float32(exploit(np.random.default_rng(seed), 0.2, 40))[:-7]
        history = stages.history(key, X, 0.2)
        longest = max(longest, check_form(history, X).max())
        np.testing.assert_array_equal(history.rows, np.arange(len(X)))
    assert longest >= 2


@pytest.mark.slow
def test_few_wide_rows_with_weights_under_vmap(key):
    data, weights = contaminated(0, 40, 600, 0.5), np.r_[0, np.linspace(1, 2, 39)]
    call = jax.vmap(lambda a: stages.history(key, data.X, a, weights=weights, min_alpha=0.4))
    both = call(np.float32([0.4, 0.3]))
    assert both.means.shape == (2, 10, 600) and both.status[1] == Status.ALPHA_BELOW_FLOOR
    assert both.rounds[1] == 0 and both.budget[0, 0] == 0
    check_form(jax.tree.map(lambda x: x[0], both), data.X)
    with pytest.raises(ValueError, match="batch"):
        plot_history(both)


@pytest.mark.parametrize(("factor", "tol"), [(1, 0.02), (100, 0.01)])
@pytest.mark.slow
def test_the_rank_and_the_tolerance_are_those_asked_for(key, factor, tol):
    X = contaminated(0, 60, 10, 0.5).X
    config = Config(route="certified", rank_factor=factor, tol=tol)
    found = jldme.descend_cost(key, X, 1 / 15, 0.5, config=config)
    least = oracles.least_cost(
        X - np.asarray(found.probe), np.full(60, 1 / 15), min(2 * factor, 10)
    )
    assert np.exp(found.log_cost) == pytest.approx(least, rel=1.5 * tol)


def test_the_static_sizes_allow_for_any_rank():
    alphas = np.r_[np.geomspace(0.003, 1, 40), 0.1, 0.25].tolist()
    for factor, d in itertools.product((0.01, 0.7, 2, 3, 100, 1e30), (1, 7, 100)):
        ranks = np.asarray(rank_for(np.float32(alphas), d, factor))
        for alpha, rank in zip(alphas, ranks, strict=True):
            plan = make_plan(Config(rank_factor=factor), alpha, alpha, d)
            assert rank == min(d, math.ceil(factor / alpha * (1 - 1e-9))) <= plan.rank
            assert rank >= 0.75 * d or not plan.cost_is_trace
            assert factor != 2 or plan.cost_is_trace == (rank >= 0.75 * d)


def test_settings():
    for name, value in itertools.product(
        ("rank_factor", "tol"), (0, -1, np.nan, np.inf, "2", None)
    ):
        with pytest.raises(ValueError, match=name):
            Config(**{name: value})
    old = Config(route="paper")
    del old.__dict__["rank_factor"], old.__dict__["tol"]
    assert pickle.loads(pickle.dumps(old)) == Config(route="paper", rank_factor=2, tol=0.1)


def test_wrong_arguments(key, data):
    with pytest.raises(TypeError, match="dense"):
        stages.history(key, sparse.eye(500).tocsr(), 0.1)
    with pytest.raises(ValueError, match="too few"):
        stages.history(key, np.full_like(data.X, np.nan), 0.1)
    with pytest.raises(ValueError, match="honest must be"):
        plot_history(stages.history(key, data.X, 0.1), data.inlier[:-1])


@pytest.mark.parametrize("route", ["printed", "certified", "paper"])
def test_a_long_call_warns_before_it_starts(key, route):
    X, config = np.broadcast_to(np.float32(1), (1_000_000, 100)), Config(route=route)
    for call in (jldme.output_list, stages.history):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(RuntimeWarning, match="minutes"),
        ):
            call(key, X, 0.1, config=config)


@pytest.mark.parametrize("solver", ["fast", "certified", "caps", "factors"])
def test_a_solvers_history_brackets_the_optimum_at_every_iteration(key, solver):
    rng = np.random.default_rng(0)
    Z, budget = rng.standard_normal((60, 6)) * 3, np.full(60, 0.05)
    if solver in ("caps", "factors"):
        C = budget**-0.5 if solver == "caps" else rng.standard_normal((60, 4, 1))
        found = jldme.sdp.solve_packing(key, C, Z[..., None], 2, history=True)
        last = found.value, found.upper_bound
    else:
        found = jldme.approx_cost(
            key, Z, budget, 0 * Z[0], 2, history=True, config=Config(route=solver)
        )
        last = found.lower_bound, oracles.least_cost(Z, budget, 2)
    lower, upper = np.asarray(found.history[: found.iterations]).T
    assert np.isnan(found.history[found.iterations :]).all() and found.history.shape == (3000, 2)
    assert (np.diff(lower) >= 0).all() and (upper[1:] <= upper[:-1]).all() and lower[0] < lower[-1]
    assert lower[-1] == pytest.approx(float(last[0]), rel=1e-3)
    assert upper[-1] == pytest.approx(float(last[1]), rel=0.011)
