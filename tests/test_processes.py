"""The package as a guest in other programs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastgamp as fg

ROOT = Path(__file__).parents[1]


def python(*words, cwd=ROOT, **environment):
    options = {"cwd": cwd, "env": os.environ | environment, "timeout": 400}
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("layer", ["omp", "workqueue"])
def test_threads_forks_workers_settings_and_interrupts(layer):
    cases = ["threads", "fork", "workers", "settings", "interrupt"]
    environment = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "2"}
    assert python("-m", "tests.guest", *cases, **environment) == cases


def test_with_no_writable_cache_folder(tmp_path):
    # A file in each folder's place stops even a user who may write anywhere.
    package = Path(fg.__file__).parent
    shutil.copytree(package, tmp_path / "fastgamp", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [tmp_path, *(path.parent for path in tmp_path.rglob("__init__.py"))]:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{tmp_path}/__pycache__"
    )
    script = (
        "import fastgamp as fg; print(fg.__file__, *fg.priors.Gaussian(var=1).denoise([4], 1)[0])"
    )
    found = python("-c", script, cwd=tmp_path, **blocked)
    assert found == [str(tmp_path / "fastgamp" / "__init__.py"), "2.0"]


@pytest.mark.parametrize(
    ("module", "missing", "extra"), [("estimators", "sklearn", "sklearn"), ("mpi", "mpi4py", "mpi")]
)
def test_a_missing_extra_names_its_install_command(module, missing, extra, monkeypatch):
    for name in [missing, *(name for name in sys.modules if name.startswith(f"{missing}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"fastgamp.{module}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'fastgamp\[{extra}\]'"):
        __import__(f"fastgamp.{module}")
