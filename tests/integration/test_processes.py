"""The package as a guest in other programs."""

import sys

import pytest

from tests.support.processes import python


def test_threads_forks_workers_settings_and_interrupts():
    cases = ["threads", "fork", "workers", "settings", "interrupt"]
    assert python("-m", "tests.support.guest", *cases, NUMBA_NUM_THREADS="2") == cases


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_threads_and_a_quota_bound_those_that_wake():
    environment = {"NUMBA_THREADING_LAYER": "omp", "NUMBA_NUM_THREADS": "8"}
    assert python(
        "-m", "tests.support.guest", "waking", "quota", OPENBLAS_NUM_THREADS="2", **environment
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP has this fault")
@pytest.mark.parametrize("starter", ["numba", "another_library"])
def test_a_forked_worker_that_is_the_first_to_import(starter):
    assert python("-m", "tests.support.late_guest", starter, NUMBA_THREADING_LAYER="omp") == [
        "survived"
    ]


@pytest.mark.parametrize(
    ("module", "missing", "extra"), [("estimators", "sklearn", "sklearn"), ("mpi", "mpi4py", "mpi")]
)
def test_a_missing_extra_names_its_install_command(module, missing, extra, monkeypatch):
    for name in [missing, *(name for name in sys.modules if name.startswith(f"{missing}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"fastgamp.{module}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'fastgamp\[{extra}\]'"):
        __import__(f"fastgamp.{module}")
