"""Runs the manual's code blocks.

``python -m tests.support.manual`` also keeps the pictures they save.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*))?", re.M
)

# A test cannot install the package, or run the tests. It checks that CI runs those very commands.
FOR_CI = re.compile(r"\b(pip|pytest|ruff|sphinx-build|asv|benchmarks\.compare)\b")
NEW_ENVIRONMENT = "python3 -m venv .venv && . .venv/bin/activate && "


def run(page, folder):
    """Yields what each block has printed, and the output that the page shows for it, if any."""
    (folder / "examples").symlink_to(ROOT / "examples")
    names = {"__name__": "manual"}
    with contextlib.chdir(folder):
        for language, code, expected in BLOCK.findall(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if language == "python":
                    exec(compile(code, page.name, "exec"), names)
                else:
                    _shell(code)
            yield printed.getvalue(), expected
    matplotlib.pyplot.close("all")


def _shell(code):
    if FOR_CI.search(code):
        script = (ROOT / ".ci/run").read_text()
        for line in code.splitlines():
            assert f"\n{line.removeprefix(NEW_ENVIRONMENT)}" in script, line
        return
    code = code.replace("benchmarks.report", "benchmarks.report --help")  # it takes over an hour
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}
    words = "bash", "-ec", code
    done = subprocess.run(words, env=env, capture_output=True, encoding="utf-8", timeout=400)
    assert done.returncode == 0, done.stderr
    print(done.stdout, end="")


if __name__ == "__main__":
    for page in PAGES:
        saved = re.findall(r'savefig\("(.*?)"', page.read_text(encoding="utf-8"))
        with tempfile.TemporaryDirectory() as folder:
            for printed, _ in run(page, Path(folder)) if saved else ():
                print(f"{page.name}:\n{printed}")
            for name in saved:
                shutil.copy(Path(folder, name), ROOT / "docs/pictures")
