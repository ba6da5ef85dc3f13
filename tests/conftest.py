import gc
import json
import os
from pathlib import Path

# The tests run in two processes, whose idle threads must not spin. This has to precede NumPy.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from fastgamp.cli import main
from fastgamp.kernels import parallel
from fastgamp.matrices import dense
from fastgamp.regression import bayes

gc.set_threshold(50_000)  # compiling leaves millions of small objects to search for cycles

# Seeded, and without deadlines, since any example may be the one that compiles a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("FASTGAMP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FASTGAMP_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture
def small_chunks(monkeypatch):
    """Let even a tiny problem be cut into as many chunks as it has threads."""
    monkeypatch.setattr(parallel, "MIN_CHUNK_WORK", 1)
    monkeypatch.setattr(dense, "MIN_ROWS_PER_CHANNEL", 1)


@pytest.fixture
def one_fold(monkeypatch):
    """For tests that do not judge a small fit's score, whose refits take most of its time."""
    monkeypatch.setattr(bayes, "REFIT_ROWS", 1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and gives its summary or its error."""
    monkeypatch.chdir(tmp_path)

    def summary(*words, codes=(0,)):
        code, output = main([*map(str, words), "--json"]), capsys.readouterr()
        assert code in codes, output.err
        return output.err if code == 2 else json.loads(output.out)

    return summary


@pytest.fixture
def fit(run, capsys, one_fold):
    """Gives the coefficients, and keeps what the user was `told`."""

    def coefficients(data, *flags, target="y"):
        if not isinstance(data, str):
            data.to_csv(data := "t.csv", index=False)
        words = ["fit", data, "-o", "m.npz", "--coefficients", "c.csv", *flags]
        code = main(words + ["--target", target] * bool(target))
        coefficients.told = capsys.readouterr().err
        assert code == 0, coefficients.told
        return pd.read_csv("c.csv").set_index("name").filter(regex="^coef")

    return coefficients


@pytest.fixture
def predict(run, capsys):
    def predictions(frame, *flags, **options):
        frame.to_csv("new.csv", index=False)
        code = main(["predict", "m.npz", "new.csv", "-o", "p.csv", *flags])
        predictions.summary, predictions.told = capsys.readouterr()
        assert code == 0, predictions.told
        return pd.read_csv("p.csv", **options)

    return predictions
