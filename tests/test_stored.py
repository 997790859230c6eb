"""What users stored with a release still opens, whole.

`stored/version_1.pickle` was written by the code of commit af6e663. Beside a list and a fitted
estimator it holds their data and their contents as plain lists. `stored/results_1.pickle` was written
by commit aca8596, and holds one of every other public record, their leaves as lists, and the rules.
"""

import dataclasses
import importlib
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jldme

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


STORED = Path(__file__).parent / "stored"
RULES = [
    name
    for name in jldme.stages.__all__
    if name.endswith(("_cost", "_probe", "_mean", "_bounds", "_half", "_median"))
    and name != "descend_cost"
]
RECORDS = {
    name: getattr(module, name)
    for module in (jldme, jldme.stages, jldme.sdp, jldme.linalg)
    for name in module.__all__
    if dataclasses.is_dataclass(getattr(module, name))
}


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    stored = pickle.loads((STORED / "version_1.pickle").read_bytes())
    return stored if request.param == "as stored" else pickle.loads(pickle.dumps(stored))


def test_candidates(stored):
    found, X = stored["candidates"], np.float32(stored["X"])
    assert {name: np.asarray(x).tolist() for name, x in vars(found).items()} == stored["fields"]
    assert found.is_group.sum() == jldme.pool(found).size == 3
    assert jax.jit(jldme.assign)(found, X).tolist() == stored["labels"]
    assert jldme.select(found, X[::3]) == stored["labels"][0]


def test_every_other_record_and_every_rule(key):
    stored = pickle.loads((STORED / "results_1.pickle").read_bytes())
    results = stored["results"]
    assert len(results) == 19 and len(stored["rules"]) == 9
    for name, result in results.items():
        assert type(result) is RECORDS[name]
        leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(result)]
        assert leaves == stored["leaves"][name]
    assert all(rule is getattr(jldme.stages, name) for name, rule in stored["rules"].items())
    assert stored["config"] == jldme.Config(remove_weight=jldme.stages.nearer_half)
    # A stored sample carries its settings, and the later stages go on from it.
    found = jldme.stages.cover(results["SearchSample"], results["Entries"])
    np.testing.assert_array_equal(found.means, results["Candidates"].means)


def test_every_name_that_a_pickle_may_hold_still_opens():
    """`names.txt` only grows. After a move, add the new name there, and the old to `_moved.py`."""
    current = [*RECORDS.values(), *(getattr(jldme.stages, name) for name in RULES)]
    names = [tuple(line.split()) for line in (STORED / "names.txt").read_text().splitlines()]
    assert {(x.__module__, x.__name__) for x in current} <= set(names)
    for module, name in names:
        assert getattr(importlib.import_module(module), name).__name__ == name


def wide_results(key):
    X = np.random.default_rng(0).standard_normal((40, 2)) + 1e9
    yield jldme.robust_mean(key, X, 0.8)
    for kind in set(RECORDS.values()) - {jldme.Config}:
        names = [field.name for field in dataclasses.fields(kind)]
        yield kind(**{name: {"leaf": jax.numpy.asarray(X)} for name in names})
    yield jldme.RobustMean(mean={"count": jax.numpy.int64(2**40)}, weights=X, status=0)


def test_results_from_64_bit_mode_keep_their_digits_outside_it(key):
    with jax.enable_x64(True):
        results = list(wide_results(key))
        pickles = [pickle.dumps(result) for result in results]
        expected = [jax.tree.map(np.asarray, vars(result)) for result in results]
    assert len(results) > 15
    for stored, fields in zip(pickles, expected, strict=True):
        np.testing.assert_equal(jax.tree.map(np.asarray, vars(pickle.loads(stored))), fields)


def test_estimator(stored):
    model = stored["model"]
    assert model.cluster_centers_.tolist() == stored["centres"]
    assert model.config.sample_inliers == 100 and "size=3" in repr(model.candidates_)
    assert model.config == dataclasses.replace(model.config, cost=None, remove_weight=None)
    np.testing.assert_array_equal(model.predict(stored["X"]), model.labels_)
    assert model.is_group_.all() and model.select(np.array(stored["X"])[::3]) == model.labels_[0]
    np.testing.assert_array_equal(model.transform(stored["X"]).argmin(1), model.labels_)
