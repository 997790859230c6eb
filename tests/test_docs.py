import re
import runpy
from pathlib import Path

import pytest

import jldme

ROOT = Path(__file__).parents[1]
OUTCOMES = {
    "digits": lambda v: (
        v["errors"]["jldme"].mean() <= 0.5 < v["errors"]["k-means"].mean()
        and Path("digits.png").exists()
    ),
    "gradients": lambda v: (
        v["final"]["sign flip"]["jldme"].mean() >= 0.8
        and v["final"]["sign flip"]["median"].mean() <= 0.3
        and Path("gradients.png").exists()
    ),
    "mixture": lambda v: max(v["errors"]) <= 0.1 and Path("mixture.png").exists(),
    "planted_set": lambda v: v["wrong"] <= 1,
    "sweep": lambda v: (
        v["data"].error(v["pooled"].means) <= 0.25 and v["pooled"].size < v["lists"].size.sum()
    ),
    "transmitters": lambda v: v["result"].status == 0 and v["load"] <= 1.0001,
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RUNS", "2")
    assert OUTCOMES[name](runpy.run_path(f"{ROOT}/docs/examples/{name}.py"))


def test_readme():
    variables = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)),
        variables,
    )
    assert variables["data"].error(variables["estimate"]) <= 0.1


@pytest.mark.parametrize(
    "module", [jldme, jldme.linalg, jldme.sdp, jldme.stages, jldme.datasets, jldme.tree]
)
def test_every_export_is_documented(module):
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", manual)] == []
