"""The asv suite is set up so that it can report a regression."""

import importlib
import pkgutil
from pathlib import Path

import benchmarks
from benchmarks import tracking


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
    covered = {path.stem for path in tracking._with_imports(folder / "iteration.py", set())}
    assert covered == {"iteration", "peers", "problems", "tracking"}
