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
import scipy.sparse

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.methods.gamp.side import Side
from fastgamp.solver.checkpoint import digest
from fastgamp.solver.driver import METHODS
from tests.support import scenarios
from tests.support.problems import assert_close
from tests.support.processes import python
from tests.support.scenarios import assert_same

SCENARIOS = scenarios.SCENARIOS | scenarios.SAMPLED_SCENARIOS
STORED = Path(__file__).parents[1] / "stored"
SECOND_RELEASE = STORED / "5246813"

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


@pytest.mark.parametrize(
    "early_stops",
    [
        pytest.param([*range(1, 7), 10, 11, 15, 16, 17, 21, 26, 34], id="some"),
        pytest.param(range(1, 45), id="all", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", SCENARIOS)
def test_resuming_again_and_again_gives_the_same_bits(name, early_stops, tmp_path):
    scenario, path = SCENARIOS[name], tmp_path / "run.npz"
    expected = scenario.solve(A := fg.prepare(scenario.A))
    assert scenario.measures <= set(expected.measures)
    stops = [*early_stops, *range(45, expected.n_iter, 37)]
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


@pytest.mark.parametrize(
    ("stride", "least_refusals"), [(733, 40), pytest.param(211, 100, marks=pytest.mark.slow)]
)
def test_damage_is_refused_or_harmless(stride, least_refusals, tmp_path):
    scenario, path = SCENARIOS["learning"], tmp_path / "run.npz"
    expected = scenario.solve(checkpoint=path, max_iter=5)
    whole, refusals = path.read_bytes(), []
    flips = (
        whole[:k] + bytes([whole[k] ^ 0x10]) + whole[k + 1 :] for k in range(0, len(whole), stride)
    )
    for content in (b"", b"notes", whole[: len(whole) // 2], *flips):
        path.write_bytes(content)
        try:
            assert_same(scenario.solve(checkpoint=path, max_iter=5), expected)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > least_refusals
    assert all(refusal.startswith(f"{path}: ") for refusal in refusals)


@pytest.mark.parametrize(
    ("name", "version"),
    [
        *itertools.product(["centring", "newton"], [1, 2, 3]),
        ("short rows", 4),
        ("rotation", 3),
        ("rotation", 4),
        ("rotation", 5),
        ("restarts", 5),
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
    sign = np.sign(resumed.x @ expected.x) if name == "restarts" else 1  # magnitudes give none
    # Where EP comes to hold its precisions may depend on a machine's rounding.
    assert_close(sign * resumed.x, expected.x, 1e-4 if resumed.method == "ep" else 1e-8)


@pytest.mark.parametrize("version", [4, 5])
def test_stored_chains_resume_to_within_their_error(version, tmp_path):
    stored = STORED / f"checkpoint_v{version}_sampling.npz"
    path = shutil.copy(stored, tmp_path)
    seen = []
    resumed = SCENARIOS["sampling"].solve(checkpoint=path, callback=seen.append)
    assert seen[0].n_iter == np.load(stored)["course.n_iter"] + 1
    assert (resumed.method, resumed.status) == ("gibbs", "converged")
    fresh = SCENARIOS["sampling"].solve()
    assert np.sum((resumed.x - fresh.x) ** 2) < 0.2 * fresh.state.x_var.sum()


def second_releases_problems():
    """The problem and the options of each checkpoint in `SECOND_RELEASE`."""
    data = np.load(SECOND_RELEASE / "problems.npz")
    iid, correlated, x, noise = (data[name] for name in ("iid", "correlated", "x", "noise"))
    binary, short_rows = (scipy.sparse.csr_array(data[name]) for name in ("binary", "short_rows"))
    spike = priors.BernoulliGaussian(rate=0.1, var=1)

    def known(A):  # all these numbers are short binary fractions, so every sum is exact
        return likelihoods.Gaussian(A @ x + noise, var=0.002)

    y = iid @ x + noise
    signs = likelihoods.Probit(y > 0, var=1)
    two_columns = likelihoods.Gaussian(iid @ np.c_[x, -2 * x] + noise[:, None], var=0.002)
    return {
        "plain": (iid, spike, known(iid), {}),
        "fixed_damping": (iid, spike, known(iid), {"damping": 0.7, "stepsize": "scalar"}),
        "learning": (iid, priors.BernoulliGaussian(), likelihoods.Gaussian(y), {}),
        "centred": (binary, spike, known(binary), {"method": "gamp"}),
        "damped": (correlated, priors.Gaussian(var=1), signs, {"rotate": False}),
        "bp": (short_rows, spike, known(short_rows), {"method": "bp"}),
        "ep": (correlated, spike, known(correlated), {"method": "ep"}),
        "vamp": (correlated, spike, known(correlated), {"method": "vamp"}),
        "switched": (correlated, spike, known(correlated), {}),
        "newton": (correlated, priors.Laplace(rate=50), known(correlated), {"mode": "map"}),
        "several": (iid, spike, two_columns, {}),
        "groups": (iid, priors.GroupSparse(rate=0.1, var=2), two_columns, {}),
    }


@pytest.mark.parametrize(
    "stored", sorted(SECOND_RELEASE.glob("checkpoint_*.npz")), ids=lambda path: path.stem
)
def test_the_second_releases_checkpoints_resume_and_reach_its_answers(stored, tmp_path):
    name = stored.stem.removeprefix("checkpoint_")
    *problem, options = second_releases_problems()[name]
    answers, path = np.load(SECOND_RELEASE / "answers.npz"), shutil.copy(stored, tmp_path)
    solver = fg.Solver(*problem, checkpoint=path, checkpoint_every=1, **options)
    assert solver.n_iter == answers[f"{name}_saved_at"]
    solver.step()
    result = fg.solve(*problem, checkpoint=path, **options)
    assert result.converged
    # That release finished the groups by EP, where VAMP is now the cheaper.
    assert_close(result.x, answers[name], 1e-6 if name == "groups" else 1e-8)


def identity(r, r_var):
    return r, r_var


def unmeasured(z, z_var, y):
    return z, z_var


Y, LABELS = [1.0, 2.0], [1, 0]
# The first digits of what the release that wrote version 4 gave.
DIGESTS = [
    (None, "dc937b598926"),
    ("mmse", "e7783d26702e"),
    (False, "af5570f5a181"),
    ((0.5, 0.25), "3482b087c70d"),
    (fg.State(x=[1j, 2], x_var=3, s=4), "fdcf3711eae5"),
    (fg.FixedSteps(nu_p=1, tau_r=[2, 3], relaxation=0.5), "7cbc5620d02b"),
    (priors.BernoulliGaussian(rate=fg.Learn(0.1), mean=2), "adc729cbfa7d"),
    (priors.Blocks([(1, priors.Laplace(rate=2)), (2, priors.Uniform())]), "3073a0e1d89a"),
    (priors.Custom(identity, parameters=(2,), mode="map"), "b1c5f36cb668"),
    (priors.Discrete([-1, 1], weights=[0.25, 0.75]), "72bfb337169a"),
    (priors.ElasticNet(l1=2, l2=3), "4720dcf4ede0"),
    (priors.Gaussian(mean=2, var=3), "8d833c5a0091"),
    (
        priors.GaussianMixture(weights=[0.25, 0.75], means=[0, 1], vars=[2, 3], rate=0.5),
        "b671d05c44cc",
    ),
    (priors.GroupLasso(groups=[0, 0, 1], rate=2), "ebe03645aacc"),
    (priors.GroupSparse(groups=[0, 0, 1], rate=0.5, var=2), "1db64215a25a"),
    (priors.Laplace(rate=2), "53bcd48bcd0c"),
    (priors.PlugAndPlay(identity), "8f00ae8ba0ac"),
    (priors.SparseNonNegative(rate=0.5, var=2), "4bbade64939a"),
    (priors.Uniform(low=2, high=3), "960284709cb4"),
    (
        likelihoods.Blocks([(2, likelihoods.Exact(Y)), (2, likelihoods.Hinge(LABELS))]),
        "06cb7fb7403e",
    ),
    (likelihoods.Custom(unmeasured, Y, parameters=(2,), mode="map"), "966bb8b40535"),
    (likelihoods.Exact(Y), "7b60cfcfa24b"),
    (likelihoods.Gaussian(Y, var=3), "926ab119d938"),
    (likelihoods.Gaussian(Y, var=3, weights=[4, 5], offset=6), "669f3e7944b3"),
    (likelihoods.Hinge(LABELS), "5835b365c01c"),
    (likelihoods.Interval(Y, [3, 4], var=5), "73100ed7f93f"),
    (likelihoods.Laplace(Y, rate=3), "56c27e80564f"),
    (likelihoods.Logistic(LABELS), "522b954ce0b0"),
    (likelihoods.Magnitude(Y, var=3), "12fb78322793"),
    (likelihoods.Masked(likelihoods.Exact(Y), [True, False]), "71f919821d84"),
    (likelihoods.Multinomial([0, 1, 2, 1], classes=3), "3db5cc10ba5f"),
    (likelihoods.Outliers(Y, rate=0.5, var=3, outlier_var=4), "5a7e34e6018f"),
    (likelihoods.Poisson(Y, exposure=3, link="identity", background=4), "656c72357f57"),
    (likelihoods.Probit(LABELS, var=3), "48dc9a3ae328"),
]


@pytest.mark.parametrize(("value", "start"), DIGESTS, ids=lambda value: type(value).__name__)
def test_a_digest_never_changes(value, start):
    """Renaming a model, or reordering its parameters, would orphan users' checkpoints."""
    assert digest(value)[:12] == start


def test_every_public_model_has_a_known_digest():
    public = {getattr(module, name) for module in (priors, likelihoods) for name in module.__all__}
    known = {type(value) for value, _ in DIGESTS}
    assert public - known == {priors.Prior, likelihoods.Likelihood}


def test_a_results_digest_is_that_of_its_state_and_models():
    result = SCENARIOS["learning"].solve(max_iter=2)
    assert digest(result) == digest([result.state, result.prior, result.likelihood])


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
    parts = (
        re.sub(r"^((kept|earlier)\.\w+\.k)\.\w+", r"\1.NAME", n.replace(".0.", ".k."))
        for n in written
    )
    assert set(parts) == documented
