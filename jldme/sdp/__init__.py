"""Packing and covering semidefinite programs under a Ky Fan norm."""

from jldme.sdp._packing import Decision, Packing, packing_covering_decision, solve_packing

__all__ = ["Decision", "Packing", "packing_covering_decision", "solve_packing"]
