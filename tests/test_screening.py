"""What lets a descent stay in a neighbourhood: the base cost, and the screening of its stops."""

import dataclasses

import exploits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exploits import HONEST

import jldme
from jldme._search import paper, screening
from jldme._search.plan import make_plan
from jldme._search.routes import parts_for, set_up

ALPHA, D, RANK = 0.2, 96, 10
attacks = pytest.mark.parametrize("exploit", exploits.AGAINST_THE_SEARCH)


@dataclasses.dataclass
class Round:
    """A round's costs, the honest budget before it and what it took, and its screenings' failures."""

    cost: float
    base_cost: float
    honest_budget: float
    honest_weight: float
    failures: list


@pytest.fixture(scope="module")
def rounds():
    """The rounds of a search on rows of which the first are honest. Callbacks report on each."""
    done, failures = [], []
    screen, descend_cost = screening._screen, paper.descend_cost

    def reporting_screen(problem, key, basis, state):
        jax.debug.callback(failures.append, state.failures, ordered=True)
        return screen(problem, key, basis, state)

    def note(*values):
        done.append(Round(*map(float, values), failures=list(map(int, failures))))
        failures.clear()

    @jax.jit
    def search(key, X, honest):
        def reporting_descent(keys, problem, probes, parts):
            found = descend_cost(keys, problem, probes, parts)
            costs = jnp.exp(found.stop.solution.log_cost), jnp.exp(found.stop.log_base_cost)
            taken = found.stop.neighbourhood.of(honest) @ found.w_hat
            jax.debug.callback(note, *costs, honest @ problem.budget, taken, ordered=True)
            return found

        alpha = HONEST / len(X)
        plan = make_plan(jldme.Config(), alpha, alpha, X.shape[1])
        setup = set_up(key, X, jnp.full(len(X), 2 / HONEST), jnp.float32(alpha), plan)
        problem = setup.problem(X, plan)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(screening, "_screen", reporting_screen)
            patch.setattr(paper, "descend_cost", reporting_descent)
            state = paper.begin(problem, setup.probes)
            return paper.output_list(setup.keys, problem, state, parts_for(plan), plan.rounds).q

    def run(X, seed):
        order = np.random.default_rng(seed).permutation(len(X))
        done.clear()
        count = search(jax.random.key(seed), np.float32(X[order]), np.float32(order < HONEST))
        jax.effects_barrier()
        assert len(done) == count > 0
        return list(done)

    return run


@attacks
def test_base_costs_and_stops_are_of_the_order_of_sigma_and_no_probe_is_given_up(rounds, exploit):
    """Sigma is 1. An honest probe's bound is about `3 l`, and each failure may add `l` or so."""
    for seed in range(4):
        for each in rounds(exploit(np.random.default_rng(seed), ALPHA, D), seed):
            assert max(each.failures, default=0) < screening.MOST_FAILURES
            if each.honest_budget >= 9 / 8:
                assert each.base_cost <= 6.5 * RANK
                assert each.cost <= 8 * RANK or each.honest_weight <= ALPHA / 32


def test_the_veiled_decoy_is_left_only_by_screening(rounds):
    """Otherwise the tests above would not try the restarts."""
    first = [
        rounds(exploits.veiled_decoy(np.random.default_rng(s), ALPHA, D), s)[0] for s in range(10)
    ]
    assert sum(bool(each.failures) for each in first) >= 5


@pytest.mark.slow
@pytest.mark.parametrize("units", [0.52, 0.6])
def test_a_star_of_many_light_points_takes_few_restarts(rounds, units):
    """Each of some 70 points can top itself up from any other, so a failure must rule out many."""
    for seed in range(2):
        found = rounds(exploits.star(np.random.default_rng(seed), 0.05, 256, units), seed)
        assert np.mean([len(each.failures) for each in found]) <= 3
        assert max(max(each.failures, default=0) for each in found) < screening.MOST_FAILURES


@pytest.mark.parametrize("decay", [0, 0.5], ids=["round", "elongated"])
def test_a_mixture_of_like_groups_is_seldom_screened(rounds, decay):
    """A tight group makes the warm start's base cost 0, so the others need one from a subspace."""
    counts = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((5 * HONEST, D)) / np.arange(1, D + 1) ** decay
        X[-HONEST:] = 0
        X += np.repeat(30 * exploits.directions(rng, 5, D), HONEST, 0)
        counts += [bool(each.failures) for each in rounds(X, seed)]
    assert np.mean(counts) <= 0.5
