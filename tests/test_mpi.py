"""Several ranks give one process's answer, and fail together."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def launch(ranks, *words):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=400)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_match_one_process_raise_together_and_resume(ranks, tmp_path):
    own = {2: "reach_optima", 3: "report_uncertainty,tie_columns"}[ranks]
    functions = f"match_one_process,raise_together,resume,{own}"
    done = launch(ranks, "-m", "tests.on_ranks", functions, tmp_path)
    assert (done.returncode, done.stdout.count("finished")) == (0, ranks), done.stderr


@pytest.mark.parametrize(
    ("function", "message"),
    [("crash_outside", "y must be finite"), ("exit_early", "another rank has exited")],
)
def test_trouble_outside_a_solve_ends_all_ranks(function, message, tmp_path):
    done = launch(2, "-m", "tests.on_ranks", function, tmp_path)
    assert done.returncode != 0
    assert message in done.stderr


def test_the_example(tmp_path):
    done = launch(2, "examples/distributed.py", tmp_path, "--size", 1000)
    assert "status='converged'" in done.stdout, done.stderr
    rate, noise_var = map(float, re.findall(r"\d\.\d+", done.stdout.splitlines()[-1]))
    assert (rate, noise_var) == pytest.approx((0.05, 1), 0.3)
