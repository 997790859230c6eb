"""Power method, PCA, sketches of a matrix exponential, and entropic projections.

An operator is a symmetric `(d, d)` array, or a function that multiplies a `(d, b)` block.
"""

from jldme.linalg._api import (
    approximate_fantope_projection,
    approximate_joint_projection,
    estimate_log_inner_products,
    estimate_log_trace,
    expm_action,
    fantope_projection,
    joint_projection,
    pca,
    power_method,
)
from jldme.linalg._exponential import ScaledBlock
from jldme.linalg._fantope import JointProjection, Projection
from jldme.linalg._matrices import DiagonalMatrix, FactoredMatrix
from jldme.linalg._power import Eigenpairs

__all__ = [
    "DiagonalMatrix",
    "Eigenpairs",
    "FactoredMatrix",
    "JointProjection",
    "Projection",
    "ScaledBlock",
    "approximate_fantope_projection",
    "approximate_joint_projection",
    "estimate_log_inner_products",
    "estimate_log_trace",
    "expm_action",
    "fantope_projection",
    "joint_projection",
    "pca",
    "power_method",
]
