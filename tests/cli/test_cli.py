import re
import subprocess
import sys

from fastgamp.cli import main


def test_demo_recovers_its_signal(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert re.search(r"Iterations: +\d+, converged\n.*ms per iteration", output)
    error, predicted = map(float, re.findall(r"(-[\d.]+) dB", output))
    assert error < -30
    assert abs(error - predicted) < 1


def test_help_compiles_nothing():
    script = (
        "import contextlib, numba.core.event as event\n"
        "with event.install_recorder('numba:compile') as seen, contextlib.suppress(SystemExit):\n"
        "    import fastgamp.cli\n"
        "    fastgamp.cli.main(['--help'])\n"
        "print('compiled', len(seen.buffer))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "demo" in output
    assert "NUMBA_CACHE_DIR" not in output  # only the summary of the package's docstring
    assert output.endswith("compiled 0\n")
