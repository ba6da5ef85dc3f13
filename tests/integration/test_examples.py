"""The examples run, at a small size, and show what they claim."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def numbers_printed(name, size):
        output = tmp_path / "picture.png"
        monkeypatch.setattr(sys, "argv", [name, "--size", str(size), "-o", str(output)])
        runpy.run_path(str(EXAMPLES / name))
        matplotlib.pyplot.close("all")
        assert output.read_bytes().startswith(b"\x89PNG")
        return [float(number) for number in re.findall(r"-?[\d.]+", capsys.readouterr().out)]

    return numbers_printed


def test_image(run):
    least_squares, gamp = run("image.py", 64)
    assert gamp > least_squares + 10


def test_one_bit(run):
    learned, true, error_db = run("one_bit.py", 200)
    assert learned == pytest.approx(true, 0.3)
    assert error_db < -15


def test_mimo(run):
    linear, gamp = run("mimo.py", 256)
    assert gamp < linear / 3


def test_tomography(run):
    least_squares, total_variation = run("tomography.py", 24)
    assert total_variation < least_squares - 10
