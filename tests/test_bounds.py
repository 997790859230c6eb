"""What lets the search skip a probe: each bound against NumPy, and each assumption measured."""

import dataclasses
import functools

import exploits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import least_total

import jldme
from jldme._random import as_uniform
from jldme._search import costs, paper, probes, warm_start
from jldme._search.bounds import Points, bounds_up_to, least_bound
from jldme._search.plan import make_plan
from jldme._search.routes import parts_for, set_up
from jldme._weights import draw
from jldme.sdp._cost_rules import PROVEN

ALPHA, D, RANK, N = 0.2, 96, 10, 1000
PLAN = make_plan(jldme.Config(), ALPHA, ALPHA, D)
attacks = pytest.mark.parametrize("exploit", exploits.AGAINST_THE_SEARCH)


def cases(exploit, count=3):
    """Rows, a budget that is partly spent, and a generator."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.permutation(exploit(rng, ALPHA, D)))
        budget = np.float32(2 / (ALPHA * N) * np.clip(rng.uniform(-0.3, 3, N), 0, 1))
        yield X, budget, rng


def posed(X, budget):
    return set_up(jax.random.key(0), X, budget, jnp.float32(ALPHA), PLAN).problem(X, PLAN)


@jax.jit
def solve(X, budget, probe, log_ceiling):
    return costs.rough_cost(jax.random.key(1), posed(X, budget), probe, log_ceiling)


@jax.jit
def started(key, X, budget):
    probes = set_up(key, X, budget, jnp.float32(ALPHA), PLAN).probes
    return probes, warm_start.warm_start(X, budget, probes)


@attacks
def test_the_warm_start_is_nearly_the_cheapest_and_its_bounds_hold(exploit):
    for seed, (X, budget, _) in enumerate(cases(exploit)):
        probes, start = jax.device_get(started(jax.random.key(seed), X, budget))
        squares = np.square(np.float64(X)[probes.index, None] - X[None]).sum(-1)
        roots = np.sqrt([least_total(row, budget) for row in squares])
        drawn = probes.budget > 0
        assert abs(drawn.sum() - 8 * budget.sum()) <= 1
        for bounds in (probes.bounds, start.probes.bounds):
            assert (bounds <= 1.005 * roots)[drawn].all() and np.isinf(bounds[~drawn]).all()
        assert start.root <= 1.21 * roots[drawn].min()


def test_first_bounds_in_chunks_are_those_of_one_product(key):
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(size=(N, D)) * rng.lognormal(size=(N, 1)))
    # A budget that is partly spent leaves the last places without a probe.
    budget, keys = np.full(N, 1.5 / (ALPHA * N), "f4"), jax.random.split(key, PLAN.first_probes)
    draw = jax.jit(warm_start.draw_probes, static_argnums=3)
    whole, probes = draw(keys, X, budget, None), draw(keys, X, budget, 13)
    assert len(keys) % 13 and np.isinf(whole.bounds).any() and not probes.bounds[13:20].any()
    for start in range(13, len(keys), 13):
        probes = jax.jit(warm_start.first_bounds, static_argnums=4)(X, budget, probes, start, 13)
    np.testing.assert_allclose(probes.bounds, whole.bounds, rtol=1e-4)


@jax.jit
def rounds_by_trace(key, X):
    """The probes and the budget after each round."""
    plan = make_plan(jldme.Config(), ALPHA, ALPHA, X.shape[1])
    setup = set_up(key, X, jnp.full(N, 2 / (ALPHA * N)), jnp.float32(ALPHA), plan)
    problem = setup.problem(X, plan)

    def one_more(state, until):
        state = paper.output_list(setup.keys, problem, state, parts_for(plan), until)
        return state, (state.probes, state.b)

    return jax.lax.scan(one_more, paper.begin(problem, setup.probes), jnp.arange(1, 11))[1]


def bounds_and_roots(X, seed):
    """Those of the probes that have not left, after all rounds that leave a unit."""
    probes, budgets = jax.device_get(rounds_by_trace(jax.random.key(seed), np.float32(X)))
    X = np.float64(np.float32(X))
    squares = np.square(X[probes.index[0], None] - X[None]).sum(-1)
    pairs = [
        (bound, least_total(row, budget) ** 0.5)
        for bounds, budget in zip(probes.bounds, budgets, strict=True)
        for bound, row in zip(bounds, squares, strict=True)
        if budget.sum() >= 1 and bound < np.inf
    ]
    return np.transpose(pairs)


@pytest.mark.parametrize("exploit", [exploits.beyond_the_edge, *exploits.AGAINST_THE_SEARCH])
def test_bounds_from_a_neighbourhood_hold_over_all_rows(exploit):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        bounds, roots = bounds_and_roots(rng.permutation(exploit(rng, ALPHA, 12)), seed)
        assert (bounds <= 1.005 * roots).all()


def test_bounds_keep_up_with_the_rounds_where_groups_stand_apart():
    rng = np.random.default_rng(0)
    X = 100 * np.repeat(np.eye(12)[:5], 200, 0) + rng.standard_normal((N, 12))
    bounds, roots = bounds_and_roots(X, 0)
    assert np.mean(bounds >= roots / 1.2) >= 0.9


def probes_and_least_scores(rng):
    """There are so many probes that they come in batches, and the rows in blocks that overlap."""
    atoms = 10 ** rng.uniform(-1, 1) * rng.standard_normal((rng.integers(1, 200), 3))
    X, budget = np.float32(rng.choice(atoms, 9001)), np.float32(rng.uniform(0, 0.002, 9001))
    points, outside = X[:300], np.float32(10 ** rng.uniform(-2, 0, 9001))
    probes = Points(coordinates=points, squares=(points**2).sum(1))
    rows = Points(coordinates=X, squares=(X**2).sum(1) + outside)
    exact = np.array([least_total(np.square(X - x).sum(1) + outside, budget) for x in points])
    return (probes, rows, budget), exact


def test_the_probes_bounds_are_valid_and_reach_the_threshold_unless_a_probe_stays_below_it():
    rng, program = np.random.default_rng(0), jax.jit(bounds_up_to)
    for _ in range(5):
        given, exact = probes_and_least_scores(rng)
        for threshold in np.float32(exact.min() * np.array([0.1, 0.9, 1.1, 2, 10])):
            found = jax.device_get(program(*given, threshold, np.zeros(300, "f4")))
            assert (found.bounds <= 1.01 * exact).all() and (0.99 * exact <= found.uppers).all()
            assert (found.bounds[0.9 * exact >= threshold] >= threshold).all()


def test_rows_beyond_the_highest_score_do_not_count():
    """A point of so many units is topped up by rows that score 4, and so has a mean score below 1/2."""
    X = np.float32(np.repeat([[0], [2]], 200, 0))
    rows, probe = (Points(coordinates=x, squares=x[:, 0] ** 2) for x in (X, X[:1]))
    program = jax.jit(
        functools.partial(bounds_up_to, thresholds=np.float32(0.75), known=np.zeros(1, "f4"))
    )
    for units, highest, is_left in ((0.9, np.inf, True), (0.9, 1.0, False), (1.01, 1.0, True)):
        bound = program(probe, rows, np.full(400, units / 200, "f4"), highest=highest).bounds[0]
        assert (bound < 0.75) == is_left


def test_the_least_bound_is_valid_for_the_probes_that_count():
    rng, program = np.random.default_rng(0), jax.jit(least_bound)
    for count in (1, 128, 129, 300):
        given, exact = probes_and_least_scores(rng)
        assert program(*given, np.float32(1.02 * exact[:count].min()), count) == 0
        threshold = np.float32(0.01 * exact.min())
        assert threshold <= program(*given, threshold, count) <= exact[:count].min()


@attacks
def test_a_solve_beats_its_ceiling_or_proves_a_part_of_it(exploit):
    for X, budget, rng in cases(exploit):
        for probe in X[rng.choice(N, 5)]:
            ceiling = solve(X, budget, probe, np.inf).log_cost + np.log(rng.uniform(0.5, 1))
            found = jax.device_get(solve(X, budget, probe, np.float32(ceiling)))
            if ceiling > -np.inf and found.log_cost >= ceiling:
                squares = np.square(np.float64(X) - probe).sum(1)
                by_trace = RANK / D * least_total(squares, budget)
                by_scores = least_total(found.scores, budget) * np.exp(float(found.log_cost))
                assert max(by_trace, by_scores) >= 0.99 * PROVEN * np.exp(float(ceiling))
                # No matrix in the Fantope lengthens a row, or makes weights cost more than they do.
                assert (found.scores * np.exp(float(found.log_cost)) <= 1.01 * squares)[
                    budget > 0
                ].all()
                assert by_scores <= 1.01 * spectrum(X, found)[:RANK].sum()


def spectrum(X, found, projection=None):
    rows = np.sqrt(np.float64(found.weights))[:, None] * (np.float64(X) - found.probe)
    return np.linalg.svd(rows if projection is None else rows @ projection, compute_uv=False) ** 2


@attacks
def test_the_rough_subspace_leaves_no_wide_direction_out(exploit):
    for X, budget, rng in cases(exploit):
        for probe in X[rng.choice(N, 5)]:
            found = jax.device_get(solve(X, budget, probe, np.inf))
            cost, off = np.exp(float(found.log_cost)), np.eye(D) - found.basis @ found.basis.T
            assert np.linalg.norm(found.basis, 2) <= 1.01
            assert found.weights @ found.squares <= 2.01
            assert cost == 0 or spectrum(X, found, off)[0] <= 3 * cost / RANK


@jax.jit
def step(key, X, budget, probe):
    problem = posed(X, budget)
    current = costs.rough_cost(key, problem, probe, jnp.inf)
    return current, probes.probe_by_bounds(key, problem, current, costs.rough_cost)


@pytest.mark.parametrize("exploit", [exploits.star, exploits.baited_star, exploits.shadowed_star])
def test_a_step_leaves_any_decoy_that_borrows_honest_weight(exploit):
    """The warm start would avoid these decoys, so the descent is put on them."""
    budget, borrowed = np.full(N, 2 / (ALPHA * N), "f4"), 0
    for seed in range(10):
        X = np.float32(exploit(np.random.default_rng(seed), ALPHA, D))
        probe = 0.6 * X[exploits.HONEST]
        current, new = jax.device_get(step(jax.random.key(seed), X, budget, probe))
        if current.weights[: exploits.HONEST].sum() > ALPHA and current.log_cost > np.log(
            10 * RANK
        ):
            assert new.log_cost < current.log_cost + np.log(0.9)
            borrowed += 1
    assert borrowed >= 3


def strewn(first):
    """So many of the group's rows come first, and the others anywhere."""
    rest = np.random.default_rng(first).permutation(600 - first) < 120 - first
    return np.r_[np.ones(first, bool), rest]


# The last orders repeat in step with the draws, of which there is one for every 40 rows.
ORDERS = [*map(strewn, (0, 20, 40, 120)), *(np.arange(600) % 40 // 8 == i for i in range(5))]


@pytest.mark.parametrize("honest", ORDERS)
def test_draws_miss_a_group_no_more_often_than_documented(key, honest):
    offsets = as_uniform(jax.random.split(key, (5000, 15)), jnp.float32)
    index = np.asarray(jax.jit(jax.vmap(draw, (None, 0)))(jnp.ones(600), offsets))
    assert np.mean(~honest[index].any(1)) <= np.exp(-15 * honest.mean()) + 0.003


def test_there_are_probes_enough_for_all_rounds_together():
    for units in (2, 20, 2000):
        plan = dataclasses.replace(PLAN, units=units)
        assert plan.rounds * plan.steps * np.exp(-plan.probes / units) <= 1e-3
