"""List-decodable mean estimation in nearly linear time.

`output_list` is the main job. `jldme.optax`, `jldme.sklearn` and `jldme.plot` need optional extras,
and are imported by name.
"""

from jldme import _moved, datasets, linalg, sdp, stages, tree  # noqa: F401
from jldme._applications._assign import assign
from jldme._applications._planted_partition import PlantedSets, planted_partition
from jldme._applications._pool import pool
from jldme._applications._select import select, select_mean
from jldme._candidates import Candidates
from jldme._certificate._api import certify
from jldme._certificate._stages import Certificate
from jldme._config import Config
from jldme._output_list import output_list
from jldme._robust_mean._api import RobustMean, robust_mean
from jldme._status import Status
from jldme.sdp._approx_cost import Cost, approx_cost
from jldme.stages._search_api import SanitizingTuple, descend_cost

__version__ = "0.1.0"

__all__ = [
    "Candidates",
    "Certificate",
    "Config",
    "Cost",
    "PlantedSets",
    "RobustMean",
    "SanitizingTuple",
    "Status",
    "approx_cost",
    "assign",
    "certify",
    "datasets",
    "descend_cost",
    "linalg",
    "output_list",
    "planted_partition",
    "pool",
    "robust_mean",
    "sdp",
    "select",
    "select_mean",
    "stages",
    "tree",
]
