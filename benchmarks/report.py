"""Measure all that the manual's performance page shows, in one run, and draw its charts.

It needs Linux, the ``peers`` extra, the data that FASTGAMP_DATA names, the interpreter that
ADELIE_PYTHON names, and up to three idle hours.
"""

import argparse
import datetime
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from . import charts

ROOT = Path(__file__).parents[1]
STUDIES = [
    "compare", "savings", "scaling", "startup", "smooth", "structured", "lasso", "lasso_cv",
    "paths", "batches", "estimators", "recovery", "hard_matrices", "regret", "growth",
    "calibration", "uncertainty", "mapped", "ranks", "reading",
]  # fmt: skip
LIBRARIES = [
    "numba", "numpy", "scipy", "scikit-learn", "celer", "skglm", "magni", "mkl", "sparse_dot_mkl",
    "mpi4py",
]  # fmt: skip


# These variables would hold the peers' BLAS to the kernels of another processor.
BLAS_OVERRIDES = ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]


def _machine() -> dict[str, Any]:
    import llvmlite.binding

    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[:1]
    return {
        # A virtual machine may hide the model, but not the compiler's name for it.
        "processor": f"{''.join(model)} ({llvmlite.binding.get_host_cpu_name()})",
        "cores": len(os.sched_getaffinity(0)),
        "date": datetime.date.today().isoformat(),
        "versions": {name: importlib.metadata.version(name) for name in LIBRARIES},
    }


def _run_study(study: str) -> Any:
    """Return a study's figures from its own process, so that no peer's threads or patches last."""
    launcher = ["mpiexec", "-n", "2"] if study == "ranks" else []
    env = {name: value for name, value in os.environ.items() if name not in BLAS_OVERRIDES}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "figures.json")
        command = [*launcher, sys.executable, "-m", f"benchmarks.{study}", "--json", str(path)]
        subprocess.run(command, cwd=ROOT, env=env, check=True)
        return json.loads(path.read_text())


def _run_all_studies() -> dict[str, Any]:
    record = {"machine": _machine()}
    start = time.monotonic()
    for study in STUDIES:
        print(f"\n{study}", flush=True)
        record[study] = _run_study(study)
    record["machine"]["minutes"] = round((time.monotonic() - start) / 60)
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "-o", "--output", type=Path, default=ROOT / "docs/measured", help="a folder"
    )
    parser.add_argument("--redraw", action="store_true", help="from the folder's figures.json")
    options = parser.parse_args()
    path = options.output / "figures.json"
    if not options.redraw:
        # Whatever could fail after hours of measuring should fail now.
        if not Path(os.environ.get("FASTGAMP_DATA", ""), "imdb_X.npz").exists():
            parser.error("FASTGAMP_DATA must name the folder of real data")
        if "ADELIE_PYTHON" not in os.environ:
            parser.error("ADELIE_PYTHON must name an interpreter that has adelie")
        if not shutil.which("mpiexec"):
            parser.error("mpiexec is missing: install the peers extra")
        options.output.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_run_all_studies(), indent=1) + "\n")
    charts.draw(json.loads(path.read_text()), options.output)


if __name__ == "__main__":
    main()
