"""Modules under the names that pickles of earlier releases know them by.

A pickle stores the module and the name of each class and function in it. So when a public record or
rule moves, its old module is added here. `tests/test_stored.py` fails until it is.
"""

import importlib
import sys

_NOW_IN = {
    "jldme._robust_mean._stages": "jldme._robust_mean._api",
    "jldme.stages._costs": "jldme._search.costs",
    "jldme.stages._entries": "jldme._entries",
    "jldme.stages._parts": "jldme._search.parts",
    "jldme.stages._plan": "jldme._search.plan",
    "jldme.stages._probes": "jldme._search.probes",
    "jldme.stages._removal": "jldme._search.removal",
    "jldme.stages._sample": "jldme._search.sample",
    "jldme.stages._shortlist": "jldme._refinement.shortlist",
}

sys.modules.update({old: importlib.import_module(new) for old, new in _NOW_IN.items()})
