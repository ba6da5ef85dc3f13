"""The asv suite is set up so that it can report a regression, and the studies make the charts."""

import importlib
import json
import pkgutil
import sys
import time
from pathlib import Path

import pytest

import benchmarks
from benchmarks import charts, report, study, timing, tracking


def test_every_benchmark_has_a_version_and_enough_samples():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    modules = [importlib.import_module(f"benchmarks.{name}") for name in names]
    owners = [*modules, *(v for m in modules for v in vars(m).values() if isinstance(v, type))]
    prefixes = "time_", "timeraw_", "track_", "mem_", "peakmem_"
    found = [(owner, name) for owner in owners for name in dir(owner) if name.startswith(prefixes)]
    assert len(found) > 15
    for owner, name in found:
        assert issubclass(owner, tracking.Tracked), name
        assert owner.rounds >= 2
        assert owner.rounds * owner.repeat >= 10
        assert not name.endswith("_db")


def test_a_version_covers_what_a_benchmark_imports():
    folder = Path(benchmarks.__path__[0])
    covered = {path.stem for path in tracking._with_imports(folder / "iteration.py")}
    assert covered == {"internals", "iteration", "peers", "problems", "tracking"}


def test_a_study_records_the_cases_that_are_named(tmp_path, monkeypatch):
    def measure(case, rounds):
        return {"share": len(case) / rounds}

    path, cases = tmp_path / "figures.json", ["a9a", "imdb, 1/10", "imdb, 1/100"]
    monkeypatch.setattr(sys, "argv", ["study", "imdb", "--rounds", "3", "--json", str(path)])
    study.run(cases, measure, rounds=5)
    assert json.loads(path.read_text()) == {cases[1]: {"share": 3.333}, cases[2]: {"share": 3.667}}
    monkeypatch.setattr(sys, "argv", ["study", "flights"])
    with pytest.raises(SystemExit):
        study.run(cases, measure, rounds=5)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_peer_that_crashes_is_not_taken_for_a_slow_one():
    assert timing.within(60, lambda: 7) == 7
    assert timing.within(0.01, lambda: time.sleep(60)) is None
    with pytest.raises(EOFError):
        timing.within(60, sys.exit)


def test_the_manual_shows_every_chart_of_the_recorded_run(tmp_path):
    record = json.loads((report.ROOT / "docs/measured/figures.json").read_text())
    assert list(record) == ["machine", *report.STUDIES]
    charts.draw(record, tmp_path)
    page = (report.ROOT / "docs/performance.md").read_text(encoding="utf-8")
    assert len(drawn := list(tmp_path.iterdir())) == len(charts.CHARTS)
    assert all(f"(measured/{path.name})" in page for path in drawn)
