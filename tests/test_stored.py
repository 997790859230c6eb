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


def test_estimator(stored):
    model = stored["model"]
    assert model.cluster_centers_.tolist() == stored["centres"]
    assert model.config.sample_inliers == 100 and "size=3" in repr(model.candidates_)
    assert model.config == dataclasses.replace(model.config, cost=None, remove_weight=None)
    np.testing.assert_array_equal(model.predict(stored["X"]), model.labels_)
    assert model.is_group_.all() and model.select(np.array(stored["X"])[::3]) == model.labels_[0]
    np.testing.assert_array_equal(model.transform(stored["X"]).argmin(1), model.labels_)
