"""Nearby alphas share their programs, and the user does not see the spare slots."""

import chex
import jax
import numpy as np
import pytest
from test_sizes import compilations

import jldme
from jldme import stages
from jldme._search.plan import Plan
from jldme._sharing import shared

# These need 12 to 19 of the 20 slots that the suite's usual alpha has.
ALPHAS = 0.11, 0.125, 0.14, 0.17


@pytest.mark.parametrize("d", [1, 16, 64, 100, 1000, 10**6])
def test_a_shared_plan_serves_its_alpha_with_the_same_kind_of_cost(d):
    plans = {units: Plan(jldme.Config(), units, d) for units in range(2, 2001)}
    for units, own in plans.items():
        plan = shared(own)
        assert plan.fewest <= units <= plan.units <= max(2 * units - 2, 5)
        assert plan.cost_is_trace == own.cost_is_trace
    assert len({shared(plans[units]) for units in range(2, 101)}) <= 11
    assert all(shared(plans[units]).units == units for units in (10, 20, 40, 200))


def test_nearby_alphas_compile_nothing_and_keep_their_shapes(key, data, caplog):
    jldme.output_list(key, data.X, data.alpha)
    for alpha in ALPHAS:
        data = jldme.datasets.contaminated(1, 2000, 16, alpha)
        with compilations(caplog) as names:
            result = jldme.output_list(key, data.X, alpha)
        assert names == [] and data.error(result.means) <= 0.05
        slots = int(np.ceil(2 / alpha - 1e-9))
        assert {x.shape[:1] for x in jax.tree.leaves(result)} == {(), (slots,)}
        assert result.valid.sum() == result.size


@pytest.mark.parametrize("alpha", ALPHAS[::3])
def test_the_stages_keep_their_shapes_and_give_the_same_bits(key, alpha):
    X = jldme.datasets.contaminated(2, 2000, 16, alpha, attack="light_decoys").X
    keys, found = jax.random.split(key, 3), jldme.output_list(key, X, alpha)
    sample = stages.draw_sample(keys[0], X, alpha)
    cores = stages.search(keys[1], sample)
    listed = stages.measure(keys[2], X, sample, stages.shortlist(sample, cores))
    assert len(cores.means) == len(listed.piece) == 2 * len(listed.group) == 2 * len(found.means)
    chex.assert_trees_all_equal(stages.cover(sample, cores, listed), found)


def test_a_full_list_loses_no_entry_with_the_spare_slots(key):
    """There are more tight groups than slots, and the shared program has room for all."""
    centres = 100 * np.random.default_rng(0).standard_normal((19, 16), np.float32)
    found = jldme.output_list(key, np.resize(centres, (2000, 16)), 1 / 6)
    assert found.size == len(found.valid) == 12 and found.valid.all()
