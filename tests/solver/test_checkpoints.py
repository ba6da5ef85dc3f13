"""A run that is resumed is the run that was never interrupted."""

import itertools
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fastgamp as fg
from fastgamp.methods.gamp.side import Side
from fastgamp.solver.driver import METHODS
from tests.integration.test_processes import python
from tests.support.problems import assert_close
from tests.support.scenarios import SCENARIOS

STORED = Path(__file__).parents[1] / "stored"

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


def assert_same(found, expected):
    assert (found.status, found.measures) == (expected.status, expected.measures)
    assert found.method == expected.method
    assert repr((found.prior, found.likelihood)) == repr((expected.prior, expected.likelihood))
    np.testing.assert_array_equal(found.history.residual, expected.history.residual)
    for name in ("x", "x_var", "z", "z_var"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("name", SCENARIOS)
def test_resuming_again_and_again_gives_the_same_bits(name, tmp_path):
    scenario, path = SCENARIOS[name], tmp_path / "run.npz"
    expected = scenario.solve(A := fg.prepare(scenario.A))
    assert scenario.measures <= set(expected.measures)
    stops = [*range(1, 7), 10, 11, 15, 16, 17, 21, 26, 34, *range(45, expected.n_iter, 37)]
    for stop in (stop for stop in stops if stop < expected.n_iter):
        scenario.solve(A, checkpoint=path, max_iter=stop)
    # On a copy and with no callback, whose results would add sweeps of their own.
    unwatched = scenario.solve(checkpoint=shutil.copy(path, tmp_path / "copy"))
    assert unwatched.n_sweeps == expected.n_sweeps
    steps = []
    assert_same(scenario.solve(checkpoint=path, callback=steps.append), expected)
    assert 0 < len(steps) <= 37
    assert_same(scenario.solve(checkpoint=path, callback=pytest.fail), expected)


def test_the_command_line_survives_being_killed(tmp_path):
    scenario = SCENARIOS["centring"]
    np.savez(tmp_path / "data.npz", A=scenario.A, y=scenario.y)
    words = "solve data.npz data.npz --tol 0 --max-iter 150 -o x.npz"
    words += " --checkpoint run --checkpoint-every 1"
    command, path, saved = (
        [sys.executable, "-m", "fastgamp", *words.split()],
        tmp_path / "run",
        None,
    )
    expected = scenario.solve(tol=0, max_iter=150)
    for pause in (0.0, 0.019):
        with subprocess.Popen(command, cwd=tmp_path) as process:
            while process.poll() is None and (
                not path.exists() or path.stat().st_mtime_ns == saved
            ):
                time.sleep(0.001)
            time.sleep(pause)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        saved = path.stat().st_mtime_ns
    subprocess.run(command, cwd=tmp_path, check=False)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npz")["x"], expected.x)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_each_method_survives_being_killed_or_interrupted_at_random(tmp_path):
    assert python("-m", "tests.support.killing", str(tmp_path), "2") == list(METHODS)


@pytest.mark.parametrize("is_mid_step", [False, True])
def test_ctrl_c_saves_between_two_saves(is_mid_step, tmp_path, monkeypatch):
    scenario, seen = SCENARIOS["centring"], []
    options, finish = {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 1000}, Side.finish

    def press(*given):
        if len(seen) == 7:
            raise KeyboardInterrupt
        return finish(*given) if is_mid_step else None

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Side, "finish", press if is_mid_step else finish)
        scenario.solve(
            callback=lambda r: seen.append(r) or (not is_mid_step and press()), **options
        )
    seen = []
    assert_same(scenario.solve(callback=seen.append, **options), scenario.solve())
    assert 2 <= seen[0].n_iter <= 8 if is_mid_step else seen[0].n_iter == 8


@pytest.mark.parametrize("differing", ["matrix", "prior", "likelihood", "damping", "init"])
def test_a_checkpoint_of_another_problem_is_refused(differing, tmp_path):
    scenario, path = SCENARIOS["fixed damping"], tmp_path / "run.npz"
    scenario.solve(checkpoint=path, max_iter=3)
    before, A = path.read_bytes(), scenario.A.copy()
    A[5, 7] += 1e-6
    other = {
        "matrix": scenario._replace(A=A),
        "prior": scenario._replace(prior=fg.priors.BernoulliGaussian(rate=0.1)),
        "likelihood": scenario._replace(y=scenario.y[::-1]),
        "damping": scenario._replace(options={}),
        "init": scenario._replace(options={"damping": 0.9, "init": fg.State(x=1)}),
    }[differing]
    with pytest.raises(ValueError, match=rf"run\.npz: .* another problem: the {differing} differs"):
        other.solve(checkpoint=path)
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(tmp_path):
    scenario, path = SCENARIOS["learning"], tmp_path / "run.npz"
    expected = scenario.solve(checkpoint=path, max_iter=5)
    whole, refusals = path.read_bytes(), []
    flips = (
        whole[:k] + bytes([whole[k] ^ 0x10]) + whole[k + 1 :] for k in range(0, len(whole), 733)
    )
    for content in (b"", b"notes", whole[: len(whole) // 2], *flips):
        path.write_bytes(content)
        try:
            assert_same(scenario.solve(checkpoint=path, max_iter=5), expected)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 40
    assert all(refusal.startswith(f"{path}: ") for refusal in refusals)


@pytest.mark.parametrize(
    ("name", "version"),
    [
        *itertools.product(["centring", "newton"], [1, 2, 3]),
        ("short rows", 4),
        ("rotation", 3),
        ("rotation", 4),
    ],
)
def test_a_stored_checkpoint_still_resumes(name, version, tmp_path):
    stored = STORED / f"checkpoint_v{version}_{name.replace(' ', '_')}.npz"
    path = shutil.copy(stored, tmp_path)
    first = SCENARIOS[name].solve(checkpoint=path, callback=lambda _: True, tol=1e-10)
    assert first.n_iter > (3 if (name, version) == ("newton", 3) else 10)
    resumed = SCENARIOS[name].solve(checkpoint=path, tol=1e-10)
    was_unitary_amp = (name, version) == ("rotation", 3)
    expected = SCENARIOS[name].solve(tol=1e-10, **{"method": "vamp"} if was_unitary_amp else {})
    assert_close(resumed.x, expected.x, 1e-8)


def test_the_manual_has_the_whole_schema(tmp_path):
    text = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")
    documented = set()
    for groups, members in re.findall(r"^\|([^|]*)\| (`[^|]*)", text.split("## Check")[1], re.M):
        for group in re.findall("`(.*?)`", groups) or [""]:
            documented |= {group + member for member in re.findall("`(.*?)`", members)}
    written = set()
    for name, scenario in SCENARIOS.items():
        scenario.solve(checkpoint=tmp_path / name)
        written |= set(np.load(tmp_path / name))
    parts = (re.sub(r"^(kept\.\w+\.k)\.\w+", r"\1.NAME", n.replace(".0.", ".k.")) for n in written)
    assert set(parts) == documented
