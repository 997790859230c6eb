"""Mixtures: label each row with the entry that explains it."""

from typing import Any

from jax import Array

from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._driver.placement import working_dtype
from jldme._driver.sample_fit_pass import map_blocks
from jldme._inputs import checks
from jldme._inputs.lists import rows_for
from jldme._rows.interface import DeviceRows


def assign(candidates: Candidates, X: Any, *, config: Config = DEFAULT) -> Array:
    """For each row of X, the index of the nearest group whose `reach` it is in, else -1.

    X need not be the data that the list came from, and no label depends on the other rows.

    Args:
        candidates: A single list.
        X: `(m, d)` rows, dense or sparse. Those that are not finite get -1.
        config: Its `progress` and `vectorize` apply.

    Returns:
        `(m,)` labels, in int32.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> len(np.unique(jldme.assign(found, data.X)[data.inlier]))
        1
    """
    X = rows_for(candidates, X, "X")
    checks.check_config(config)
    dtype = working_dtype(candidates.means.dtype)
    return map_blocks(_labels, candidates, X, dtype=dtype, config=config)


def _labels(candidates: Candidates, X: DeviceRows) -> Array:
    return X.labels(candidates)
