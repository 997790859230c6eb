"""Imports point one way, and machinery stays out of the files that hold mathematics."""

import ast
from pathlib import Path

import pytest

import jldme

ROOT = Path(jldme.__file__).parent
# A module may import from its own folder, and from any that comes earlier here.
LAYERS = [
    "_config", "_status", "_alpha", "_internal", "_numerics", "_random", "_filter", "_weights",
    "_entries", "_candidates", "_rows", "_driver", "_inputs", "datasets", "linalg", "sdp",
    "_search", "_refinement", "_reductions", "_sharing", "_decoding", "_output_list",
    "_robust_mean", "_certificate", "_applications", "stages", "tree", "optax", "sklearn", "plot",
    "_moved", "__init__",
]  # fmt: skip
SOURCES = {path.relative_to(ROOT).as_posix(): path for path in sorted(ROOT.rglob("*.py"))}


def layer(name):
    return name.split("/")[0].removesuffix(".py")


def imports(name):
    """The dotted names that a module imports."""
    for node in ast.walk(ast.parse(SOURCES[name].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layers_used(name):
    return {other.split(".")[1] for other in imports(name) if other.startswith("jldme.")}


def test_imports_point_one_way():
    for name in SOURCES:
        assert layers_used(name) <= set(LAYERS[: LAYERS.index(layer(name)) + 1]), name


@pytest.mark.parametrize("folder", ["_search", "_refinement", "_rows"])
def test_the_mathematics_knows_nothing_of_the_driver(folder):
    used = set().union(*(layers_used(name) for name in SOURCES if layer(name) == folder))
    assert used and not used & {"_driver", "_inputs"}


def test_only_the_driver_has_threads_and_compiler_options():
    users = [
        name
        for name, path in SOURCES.items()
        if "threading" in imports(name) or "compiler_options" in path.read_text()
    ]
    assert users == ["_driver/programs.py"]
