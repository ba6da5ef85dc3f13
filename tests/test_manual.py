"""The manual's code runs, and what it says of the package's names is true."""

import ast
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# Installing and benchmarking are what .ci/run and .ci/release do, so here they are only parsed.
# The experiments have a test of their own.
RUN_BY_CI = re.compile(r"pip install|\basv\b|-m benchmarks|fastgamp experiments --quick")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh" and RUN_BY_CI.search(code):
            assert shlex.split(code, comments=True)
        elif language == "sh":
            done = subprocess.run(
                ["bash", "-ec", code], capture_output=True, text=True, timeout=400
            )
            assert done.returncode == 0, done.stderr
    matplotlib.pyplot.close("all")
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "module", ["", ".priors", ".likelihoods", ".theory", ".plot", ".estimators", ".compat.magni"]
)
def test_the_reference_lists_every_public_name(module):
    text, package = (ROOT / "docs/api.md").read_text(), importlib.import_module(f"fastgamp{module}")
    for name in package.__all__:
        assert f"`{name}`" in text
        assert getattr(package, name).__doc__


def test_no_package_imports_anothers_private_names():
    """The linters see private attributes and modules, but not these."""
    for path in (ROOT / "fastgamp").rglob("*.py"):
        own = path.relative_to(ROOT / "fastgamp").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[1:2] != [own]:
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), path
