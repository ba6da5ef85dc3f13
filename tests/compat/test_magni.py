"""One script, run on the real magni 1.7 and on its stand-in."""

import importlib
import warnings

import numpy as np
import pytest

import fastgamp as fg
from fastgamp.compat import magni as ours
from tests.support.problems import assert_close, normal

M, N = 150, 250
RNG = np.random.default_rng(0)
A = normal(RNG, (M, N)) / np.sqrt(M)
X = (0.5 + normal(RNG, (N, 1))) * (RNG.random((N, 1)) < 0.15)
Y = A @ X + 0.1 * normal(RNG, (M, 1))

NORMAL = {"theta_bar": 0.2, "theta_tilde": 1.0}
LAPLACE = {"mu": 0.1, "b": 0.5}
WEIGHTED = {"tau": 0.3, "weights": np.linspace(0.3, 1, N)[:, None]}
LIGHT = {"tau": 0.9, "weights": np.linspace(0.02, 0.1, N)[:, None]}
CHANNELS = {
    "IIDBG": {"tau": 0.2, **NORMAL},
    "IIDsGB": {"tau": 0.2, "em_damping": 0.5, **NORMAL},
    "IIDG": NORMAL,
    "IIDL": LAPLACE,
    "GWS Gaussian": {**WEIGHTED, "phi_channel": "IIDG", "phi_channel_parameters": NORMAL},
    "GWS Laplace": {**WEIGHTED, "phi_channel": "IIDL", "phi_channel_parameters": LAPLACE},
    "GWS truncated": {**LIGHT, "phi_channel": "IIDG", "phi_channel_parameters": NORMAL},
    "GWS reweighted": {
        **LIGHT,
        "phi_channel": "IIDG",
        "phi_channel_parameters": NORMAL,
        "adjust_tau_method": "reweight",
    },
}


@pytest.fixture
def magni(monkeypatch):
    for name, kind in {"float": float, "float_": np.float64, "complex_": np.complex128}.items():
        monkeypatch.setitem(vars(np), name, kind)  # magni predates NumPy 2
    with warnings.catch_warnings(action="ignore"):
        package = importlib.import_module("magni")
        package.utils.validation.disable_validation()
        yield package
    ours.config.reset()


def script(gamp, channel="IIDBG", em=False, noise="fixed", matrices=(A, A**2), **settings):
    parameters = {**CHANNELS[channel], "use_em": em}
    if "phi_channel" in parameters:
        parameters["phi_channel"] = getattr(gamp.input_channel, parameters["phi_channel"])
        parameters["phi_channel_parameters"] = dict(parameters["phi_channel_parameters"])
    if "stop_criterion" in settings:
        settings["stop_criterion"] = getattr(gamp.stop_criterion, settings["stop_criterion"])
    gamp.config.reset()
    gamp.config["input_channel"] = getattr(gamp.input_channel, channel.split()[0])
    gamp.config["input_channel_parameters"] = parameters
    gamp.config["output_channel_parameters"] = {"sigma_sq": 0.01, "noise_level_estimation": noise}
    gamp.config.update({"tolerance": 1e-22, "iterations": 1000, **settings})
    return gamp.run(Y, *matrices)


def both(magni, *arguments, **options):
    return [script(gamp, *arguments, **options) for gamp in (ours, magni.cs.reconstruction.gamp)]


@pytest.mark.parametrize("em", [False, True])
@pytest.mark.parametrize("channel", CHANNELS)
def test_fixed_points_of_the_input_channels(magni, channel, em):
    # Reweighting depends on the path, and a damped path is not magni's.
    damping = 0.0 if channel == "GWS reweighted" else 0.2
    assert_close(*both(magni, channel, em, damping=damping), 1e-6)


@pytest.mark.parametrize("noise", ["em", "sample_variance", "median"])
def test_noise_estimators(magni, noise):
    runs = both(magni, "IIDBG", True, noise, iterations=12, report_history=True)
    assert_close(runs[0][0], runs[1][0], 1e-9)
    each = ([own["sigma_sq"] for own in run[1]["output_channel_parameters"]] for run in runs)
    np.testing.assert_allclose(*each, 1e-8)


@pytest.mark.parametrize(("method", "square"), [("rangan", np.mean(A**2)), ("krzakala", 0.008)])
def test_sum_approximations(magni, method, square):
    alone = script(ours, matrices=[A], sum_approximation_constant={method: 0.008})
    # Given the constant as a matrix, magni does not shrink the noise variance by mistake.
    for expected in both(magni, matrices=[A, np.full((M, N), square)]):
        assert_close(alone, expected, 1e-8)


@pytest.mark.parametrize("squared", [False, True])
def test_matrix_objects(magni, squared):
    matrices = magni.utils.matrices
    wrapped = matrices.MatrixCollection([matrices.Matrix(A.dot, A.T.dot, (), A.shape), np.eye(N)])
    squares = [matrices.Matrix((A**2).dot, (A**2).T.dot, (), A.shape)] * squared
    plain = [A, A**2][: 1 + squared]
    assert_close(script(ours, matrices=[wrapped, *squares]), script(ours, matrices=plain), 1e-9)


@pytest.mark.parametrize(
    ("criterion", "tolerance", "channel"),
    [
        ("MSEConvergence", 1e-6, "IIDBG"),
        ("NormalisedMSEConvergence", 1e-6, "IIDsGB"),
        ("Residual", 0.02, "GWS Gaussian"),
        ("ResidualMeasurementsRatio", 0.3, "IIDG"),
        ("Residual", 0.0, "IIDL"),
    ],
)
def test_stop_criteria_and_history(magni, criterion, tolerance, channel):
    settings = {"stop_criterion": criterion, "tolerance": tolerance, "iterations": 30}
    start = np.full((N, 1), 0.1), np.full((N, 1), 0.5)
    settings |= {"report_history": True, "true_solution": X, "warm_start": start}
    (x, history), (expected_x, expected) = both(magni, channel, **settings)
    assert_close(x, expected_x, 1e-9)
    assert history.keys() == expected.keys()
    for key in ("stop_criterion", "stop_iteration", "stop_reason"):
        assert history[key] == expected[key]
    for key in ("alpha_bar", "alpha_tilde", "MSE", "stop_criterion_value"):
        np.testing.assert_allclose(history[key], expected[key], 1e-5, 1e-10)
    for key in ("input_channel_parameters", "output_channel_parameters"):
        assert history[key][-1].keys() == expected[key][-1].keys()


def test_defaults_and_initialisation(magni):
    real = magni.cs.reconstruction.gamp
    real.config.reset()
    named = [{k: getattr(v, "__name__", v) for k, v in g.config.items()} for g in (ours, real)]
    assert named[0] == named[1]
    for method in ("vila", "krzakala"):
        found, expected = (
            g.channel_initialisation.get_em_bg_amp_initialisation(
                {"y": Y, "A": A, "SNR": 100}, method
            )
            for g in (ours, real)
        )
        np.testing.assert_allclose(found, expected)
    assert script(ours, precision_float=np.float32).dtype == np.float32


@pytest.mark.usefixtures("magni")
def test_what_cannot_be_done_is_said():
    class Mine(ours.input_channel.ValidatedMMSEInputChannel):
        pass

    with pytest.raises(NotImplementedError, match="Mine is not supported"):
        script(ours, input_channel=Mine)
    with pytest.raises(KeyError, match="IIDBG lack 'theta_bar'"):
        script(ours, input_channel_parameters={})
    with pytest.raises(KeyError, match="no setting 'dampin'"):
        ours.config["dampin"] = 0.5
    with pytest.warns(fg.ConvergenceWarning, match="diverged"):
        assert np.isfinite(script(ours, matrices=[A + 1])).all()
