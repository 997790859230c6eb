import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import pytest
from scipy.spatial.distance import cdist

import jldme
import jldme.optax
import jldme.plot
import jldme.sklearn

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
MODULES = [jldme] + [
    getattr(jldme, name)
    for name in ("tree", "stages", "sdp", "linalg", "datasets", "optax", "sklearn", "plot")
]
FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(getattr(module, name)) or name == "ListDecoder"
}


def every_key_finds_the_topics(X, topics):
    """Within sigma, and mostly exactly. Now and then a topic's cell takes in spam, and is off by 0.5."""
    lists = (jldme.output_list(jax.random.key(seed), X, 0.125) for seed in range(5))
    errors = sorted(cdist(topics, found.means).min(1).max() for found in lists)
    return errors[2] <= 0.1 and errors[-1] <= 0.85


OUTCOMES = {
    "certificate": lambda v: (
        v["radii"]["jldme"][0] == float("inf")
        and v["radii"]["jldme"][7]
        < 8
        < v["radii"]["jldme, tampered with"][7]
        < v["radii"]["k-means"][7]
        and Path("certificate.png").exists()
    ),
    "claims": lambda v: (
        all(gap[-1] <= 0.01 < gap[0] for gap in v["gaps"].values())
        and (v["errors"].max(1) <= [alpha**-0.5 for alpha in v["ALPHAS"]]).all()
        and Path("claims.png").exists()
        and Path("descents.png").exists()
    ),
    "digits": lambda v: (
        v["errors"]["jldme"].mean() <= 0.5 < v["errors"]["k-means"].mean()
        and Path("digits.png").exists()
    ),
    "federated": lambda v: (
        v["worst"][4, "jldme"] >= v["worst"][4, "mixing, then trimmed mean"] + 0.05
        and Path("federated.png").exists()
    ),
    "gradients": lambda v: (
        v["final"]["sign flip"]["jldme"].mean() >= 0.8
        and v["final"]["sign flip"]["median"].mean() <= 0.3
        and Path("gradients.png").exists()
    ),
    "large_graph": lambda v: (
        v["wrong"]["jldme"] <= 60 < v["wrong"]["spectral clustering"]
        and Path("large_graph.png").exists()
    ),
    "texts": lambda v: (
        max(v["errors"]["jldme"]) <= 0.2 < min(v["errors"]["k-means"])
        and set(v["heaviest"]) == set(v["words"]["sailing"])
        and Path("texts.png").exists()
        and every_key_finds_the_topics(v["X"], v["truth"])
    ),
    "mixture": lambda v: max(v["errors"]) <= 0.1 and Path("mixture.png").exists(),
    "overview": lambda v: (
        v["errors"]["jldme"] <= 0.5 and v["errors"]["KMeans"] >= 3 and Path("overview.png").exists()
    ),
    "planted_set": lambda v: v["wrong"] <= 1,
    "sweep": lambda v: (
        v["data"].error(v["estimate"][None]) <= 0.25 and v["pooled"].size < v["lists"].size.sum()
    ),
    "transmitters": lambda v: v["result"].status == 0 and v["load"] <= 1.0001,
}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.slow
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RUNS", "1")
    monkeypatch.setenv("SHOWN", "1")
    assert OUTCOMES[name](runpy.run_path(f"{ROOT}/docs/examples/{name}.py"))


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


def test_readme():
    variables = {}
    exec("\n".join(snippets(ROOT / "README.md")), variables)
    assert variables["data"].error(variables["estimate"]) <= 0.1


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.stem)
def test_page(page):
    """The pages assert their own results. `test_sizes.py` runs the lines that change JAX's settings."""
    variables = {}
    exec("\n".join(code for code in snippets(page) if "jax.config" not in code), variables)
    assert variables["jldme"] is jldme


def test_the_removal_tutorial_is_short_and_public():
    code = snippets(ROOT / "docs" / "changing.md")[0]
    assert len(code.splitlines()) < 30 and not re.search(r"\b_\w", code)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring(name):
    function = FUNCTIONS[name]
    text = inspect.getdoc(function)
    described = re.findall(r"^    ([\w, ]+):", text.split("Args:")[1], re.M)
    assert set(inspect.signature(function).parameters) <= set(", ".join(described).split(", "))
    assert "Returns:" in text or inspect.isclass(function)
    variables = {}
    exec(snippets(ROOT / "docs" / "api.md")[0], variables)
    example = doctest.DocTestParser().get_doctest(text, variables, name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("module", MODULES)
def test_every_module_is_in_the_reference(module):
    assert f".. automodule:: {module.__name__}\n" in (ROOT / "docs" / "api.md").read_text()
