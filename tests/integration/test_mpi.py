"""Several ranks give one process's answer, and fail together."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def launch(ranks, *words, **last_environment):
    program = [sys.executable, *map(str, words)]
    settings = [f"{name}={value}" for name, value in last_environment.items()]
    command = [MPIEXEC, "-n", str(ranks - 1), *program, ":", "-n", "1", "env", *settings, *program]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=400)


def run_on_ranks(ranks, functions, folder, **last_environment):
    done = launch(ranks, "-m", "tests.support.on_ranks", functions, folder, **last_environment)
    assert (done.returncode, done.stdout.count("finished")) == (0, ranks), done.stderr


def test_two_ranks_match_one_process_however_they_round(tmp_path):
    plain = "raise_together,resume,interrupt,use_threads,reduce_in_slices,free_communicators"
    run_on_ranks(2, f"{plain},round_otherwise,match_one_process,reach_optima", tmp_path)


def test_three_ranks_do_of_which_one_is_empty(tmp_path):
    own = "multiply,report_uncertainty,tie_columns"
    run_on_ranks(3, f"raise_together,resume,round_otherwise,match_one_process,{own}", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_each_count_of_ranks_matches_on_the_remaining_scenarios(ranks, tmp_path):
    run_on_ranks(ranks, "round_otherwise,match_one_process_on_the_other_half", tmp_path)


def test_each_method_with_a_rank_on_another_cpu(tmp_path):
    run_on_ranks(2, "run_each_method", tmp_path, NUMBA_CPU_NAME="generic")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("crash_outside", "y must be finite"),
        ("exit_early", "another rank has exited"),
        ("finalise_early", "another rank has exited"),
    ],
)
def test_trouble_outside_a_solve_ends_all_ranks(function, message, tmp_path):
    done = launch(2, "-m", "tests.support.on_ranks", function, tmp_path)
    assert done.returncode != 0
    assert message in done.stderr


def test_an_exit_under_mpi4pys_runner_ends_the_job(tmp_path):
    done = launch(2, "-m", "mpi4py", "-m", "tests.support.on_ranks", "exit_with_status", tmp_path)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr


def test_mpi_may_start_after_the_import():
    script = """if True:
        import mpi4py, pytest
        mpi4py.rc.initialize = False
        from fastgamp.mpi import MPI, distribute
        pytest.raises(RuntimeError, distribute, [[1.0]]).match("MPI is not running")
        MPI.Init()
        print(distribute([[3.0]]).squares.columns)
        MPI.Finalize()"""
    done = launch(2, "-c", script)
    assert (done.returncode, done.stdout.count("[18.]")) == (0, 2), done.stderr


def test_the_example(tmp_path):
    done = launch(2, "examples/distributed.py", tmp_path, "--size", 1000)
    assert "status='converged'" in done.stdout, done.stderr
    rate, noise_var = map(float, re.findall(r"\d\.\d+", done.stdout.splitlines()[-1]))
    assert (rate, noise_var) == pytest.approx((0.05, 1), 0.3)
