"""Seeded test data whose truth is known. Everything here is NumPy or SciPy, on the host."""

from jldme.datasets._attacks import ATTACKS
from jldme.datasets._graphs import Graph, Network, semirandom_graph, uneven_graph
from jldme.datasets._samples import LAWS, Mixture, Sample, contaminated, mixture

__all__ = [
    "ATTACKS",
    "LAWS",
    "Graph",
    "Mixture",
    "Network",
    "Sample",
    "contaminated",
    "mixture",
    "semirandom_graph",
    "uneven_graph",
]
