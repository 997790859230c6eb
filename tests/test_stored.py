"""What users stored with a release still opens, whole.

`stored/version_1.pickle` was written by the code of commit af6e663. Beside a list and a fitted
estimator it holds their data and their contents as plain lists.
"""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jldme

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    stored = pickle.loads((Path(__file__).parent / "stored" / "version_1.pickle").read_bytes())
    return stored if request.param == "as stored" else pickle.loads(pickle.dumps(stored))


def test_candidates(stored):
    found, X = stored["candidates"], np.float32(stored["X"])
    assert {name: np.asarray(x).tolist() for name, x in vars(found).items()} == stored["fields"]
    assert found.is_group.sum() == jldme.pool(found).size == 3
    assert jax.jit(jldme.assign)(found, X).tolist() == stored["labels"]
    assert jldme.select(found, X[::3]) == stored["labels"][0]


def wide_results(key):
    X = np.random.default_rng(0).standard_normal((40, 2)) + 1e9
    yield jldme.robust_mean(key, X, 0.8)
    for module in (jldme, jldme.stages, jldme.sdp, jldme.linalg):
        for kind in (getattr(module, name) for name in module.__all__):
            if dataclasses.is_dataclass(kind) and kind is not jldme.Config:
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
