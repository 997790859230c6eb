"""The stages by hand, parts of the user's own, and the printed route."""

import dataclasses
import pickle
import re

import chex
import exploits
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme
from jldme import Config, Status, stages
from jldme.datasets import contaminated
from jldme.sdp._centred import SharedRows, centre

SMALL = contaminated(0, 200, 24, 0.5)


def by_hand(key, X, alpha, config):
    keys = jax.random.split(key, 3)
    sample = stages.draw_sample(keys[0], X, alpha, config=config)
    cores = stages.search(keys[1], sample)
    if config.route != "fast":
        return stages.cover(sample, cores)
    listed = stages.measure(keys[2], X, sample, stages.shortlist(sample, cores))
    return stages.cover(sample, cores, listed)


@pytest.mark.parametrize(
    ("shape", "route"),
    [((2000, 16, 0.1), "fast"), ((3000, 96, 0.2), "fast"), ((1000, 32, 0.25), "certified")],
)
def test_the_stages_by_hand_give_the_same_bits(key, shape, route):
    X, config = contaminated(1, *shape, attack="line").X, Config(route=route)
    expected = jldme.output_list(key, X, shape[2], config=config)
    chex.assert_trees_all_equal(by_hand(key, X, shape[2], config), expected)


def test_list_loop_is_the_search(key, data):
    cores = stages.search(key, stages.draw_sample(key, data.X, 0.1))
    chex.assert_trees_all_close(stages.list_loop(key, data.X, 0.01, 0.1), cores, rtol=1e-3)


def test_stages_out_of_order_are_refused(key, data, found):
    sample = stages.draw_sample(key, data.X, 0.1)
    cores = stages.search(key, sample)
    listed = stages.shortlist(sample, cores)
    for call, message in (
        (lambda: stages.search(key, data.X), "result of draw_sample"),
        (lambda: stages.shortlist(sample, found), "cores must be the result of search"),
        (lambda: stages.cover(sample, cores, cores), "listed must be"),
        (lambda: stages.measure(key, data.X[:, :3], sample, listed), "3 columns"),
        (lambda: stages.measure(key, data.X[:999], sample, listed), "drawn from 2000"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def nearest_rows(key, problem, probe, log_ceiling):
    weights = stages.trace_cost(key, problem, probe, log_ceiling).weights
    return stages.evaluate(key, problem, probe, weights)


def at_the_heaviest_row(key, problem, current, cost):
    return cost(key, problem, problem.X[current.weights.argmax()], current.log_cost)


def three_quarters(weights, squares):
    return 0.75 * weights


OWN = Config(cost=nearest_rows, choose_probe=at_the_heaviest_row, remove_weight=three_quarters)


@pytest.mark.parametrize(("route", "nearest"), [("certified", 50), ("fast", 100)])
def test_each_part_is_the_one_that_runs(key, route, nearest):
    """A unit is 50 rows. A restart of the fast route may keep some of the nearest from the rule."""
    config = dataclasses.replace(OWN, route=route)
    found = jax.device_get(jldme.descend_cost(key, SMALL.X, 0.02, 0.5, config=config))
    assert (found.probe == SMALL.X).all(1).any()
    assert found.weights.sum() == pytest.approx(0.75, rel=1e-4)
    rows = np.float64(SMALL.X) - found.probe
    squares = np.square(rows).sum(1)
    assert squares[found.weights > 0].max() <= 1.02 * np.sort(squares)[nearest - 1]
    spectrum = np.linalg.eigvalsh(rows.T @ (rows * found.weights[:, None] / 0.75))
    assert np.exp(found.log_cost) == pytest.approx(spectrum[-4:].sum(), rel=1e-3)


class PublicView:
    """A problem without its private plan."""

    def __init__(self, problem):
        self.problem = problem

    def __getattr__(self, name):
        assert name != "plan"
        return getattr(self.problem, name)


def as_a_users(rule):
    """A cost rule or a probe rule that can read only what is public."""
    return lambda key, problem, *rest: rule(key, PublicView(problem), *rest)


@pytest.mark.parametrize(
    ("shape", "cost"),
    [((2000, 16, 0.1), stages.trace_cost), ((3000, 96, 0.2), stages.rough_cost)],
    ids=["trace", "solved"],
)
def test_a_users_rules_get_what_the_built_in_ones_get(key, shape, cost):
    """With any shortcut switched off, the rows would be summed in another order."""
    config = Config(
        cost=as_a_users(cost),
        choose_probe=lambda key, problem, current, own: stages.probe_at_mean(
            key, PublicView(problem), current, lambda key, _, *rest: own(key, problem, *rest)
        ),
        remove_weight=stages.within_twice_the_median,
    )
    X = contaminated(1, *shape, attack="line").X
    own, usual = (
        stages.search(key, stages.draw_sample(key, X, shape[2], config=each))
        for each in (config, Config())
    )
    chex.assert_trees_all_equal(own, usual)


def test_parts_work_under_jit_and_vmap_and_may_close_over_what_is_mapped(key):
    @jax.jit
    @jax.vmap
    def sweep(key, alpha, share):
        config = dataclasses.replace(
            OWN, route="certified", remove_weight=lambda w, squares: share * w
        )
        return jldme.output_list(key, SMALL.X, alpha, min_alpha=0.4, config=config)

    alphas, shares = np.float32([0.5, 0.4, 2, 0.5]), np.float32([0.75, 0.6, 1, 0.1])
    lists = jax.device_get(sweep(jax.random.split(key, 4), alphas, shares))
    assert lists.status.tolist() == [0, 0, Status.BAD_ALPHA, Status.BAD_PART]
    np.testing.assert_allclose(lists.weight[:2, 0], (shares * alphas / 2)[:2], rtol=1e-3)
    assert max(map(SMALL.error, lists.means[:2])) <= 1


FAULTS = {
    "too little": lambda weights, squares: weights / 4,
    "too much": lambda weights, squares: 3 * weights,
    "not a number": lambda weights, squares: weights * jnp.nan,
}


@pytest.mark.parametrize("rule", FAULTS.values(), ids=FAULTS)
def test_a_faulty_removal_is_reported(key, rule):
    with pytest.raises(ValueError, match="broke its protocol"):
        jldme.descend_cost(key, SMALL.X[:, :2], 0.02, 0.5, config=Config(remove_weight=rule))


def test_a_faulty_cost_gives_no_list(key):
    def beyond_the_budget(key, problem, probe, log_ceiling):
        return stages.evaluate(key, problem, probe, jnp.zeros_like(problem.budget).at[0].set(1))

    config = Config(route="certified", cost=beyond_the_budget, choose_probe=stages.probe_at_mean)
    found = jax.jit(lambda X: jldme.output_list(key, X, 0.5, config=config))(SMALL.X)
    assert found.status == Status.BAD_PART and found.size == 0


@pytest.mark.parametrize("name", ["cost", "choose_probe", "remove_weight"])
def test_a_part_of_the_wrong_form_is_named(key, name):
    with pytest.raises(TypeError, match=f"{name} must be a hashable function"):
        Config(**{name: "nearer_half"})
    with pytest.raises(TypeError, match=f"Config.{name} must return"):
        jldme.descend_cost(key, SMALL.X, 0.02, 0.5, config=Config(**{name: lambda *_: 1.0}))


def test_parts_are_stored_with_the_settings():
    assert pickle.loads(pickle.dumps(OWN)) == OWN != Config()


@pytest.mark.slow
def test_the_printed_route_runs_the_whole_chain_without_a_square_matrix(key):
    stars = [exploits.star(np.random.default_rng(0), 0.4, 71, far=x, honest=40) for x in (30, 1e9)]
    config = Config(route="printed")
    program = jax.jit(lambda key, X: jldme.output_list(key, X, 0.4, config=config))
    # The compiler has dropped whatever the result does not depend on.
    executable = program.lower(key, np.float32(stars[0])).compile()
    text = executable.as_text()
    for name in ("PowerMethod", "SimpleApproximateProjection", "InnerProductEstimation"):
        assert re.search(rf"PackingCoveringSolver\)?/while/body/[^\"]*{name}", text), name
    assert "[100,71]" in text and "71,71]" not in text and "100,100]" not in text
    # A batch of probes multiplies the rows that they share, and never rows of its own.
    products = re.findall(r"= f32\[([\d,]+)\]\S* dot\(.*PackingCoveringSolver", text)
    assert any(shape.endswith(",100") and int(shape.split(",")[0]) > 64 for shape in products)
    for X in stars:
        found = executable(key, np.float32(X))
        assert found.size >= 4 and np.linalg.norm(found.means, axis=1).min() <= 1 / 0.4**0.5


def test_shared_rows_have_the_products_of_each_probes_own():
    rng = np.random.default_rng(0)
    X, budget = np.float32(1e3 + rng.standard_normal((50, 8))), np.full(50, 0.1, "f4")
    X[0], X[1], budget[0] = np.nan, 1e30, 0
    own, block = centre(X, budget, X[2]), np.float32(rng.standard_normal((8, 3)))
    shared, resolved = SharedRows.about(X, budget, X[3], np.float32(5)).for_probe(own)
    product = np.asarray(own.rows) @ block
    np.testing.assert_allclose(shared.rows.matmul(block), product, atol=1e-4)
    np.testing.assert_allclose(shared.rows.rmatmul(product.T), product.T @ own.rows, atol=1e-3)
    assert 0 < resolved < 1e-5
