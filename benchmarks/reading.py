"""How the readers grow with a file, on Linux, by ``python -m benchmarks.reading``."""

import gzip
import io
import multiprocessing
import resource
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import fastgamp as fg

from . import study
from .mapped import resident

ROWS, COLUMNS = 20_000, 50  # of the smaller file
Writer = Callable[[Any, Path], object]  # of a DataFrame


def _libsvm(frame: Any, path: Path) -> None:
    entries = (map("{}:{}".format, range(1, 1 << 30, 1 << 20), row) for row in frame.to_numpy())
    path.write_text("".join(f"1 {' '.join(row)}\n" for row in entries))


def _hdf5(frame: Any, path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["X"] = frame.to_numpy()


def _plink(frame: Any, path: Path) -> None:
    variants, people = 5 * len(frame), 400
    calls = np.random.default_rng(0).bytes(variants * people // 4)
    path.write_bytes(b"\x6c\x1b\x01" + calls)
    path.with_suffix(".bim").write_text("".join(f"1 rs{k} 0 {k} A C\n" for k in range(variants)))
    path.with_suffix(".fam").write_text("f p 0 0 1 1\n" * people)


def _untidy(frame: Any, path: Path) -> None:
    path.write_text(frame.to_csv(sep=";", decimal=",").replace("\n7;", "\n# checked\n7;"))


def _wide(frame: Any, path: Path) -> None:
    np.savetxt(path, frame.to_numpy().reshape(100, -1), "%.4f", ",")


WRITERS: dict[str, Writer] = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "wide.csv": _wide,
    "untidy.csv": _untidy,
    "csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode(), 1)),
    "csv.zip": lambda frame, path: frame.to_csv(path),
    "xlsx": lambda frame, path: frame[: len(frame) // 10].to_excel(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "h5": _hdf5,
    "mat": lambda frame, path: scipy.io.savemat(path, {"X": frame.to_numpy()}),
    "npz": lambda frame, path: np.savez(path, X=frame.to_numpy()),
    "mtx": lambda frame, path: scipy.io.mmwrite(path, scipy.sparse.coo_array(frame.to_numpy())),
    "svm": _libsvm,
    "bed": _plink,
    "prepared": lambda frame, path: fg.save_prepared(
        path, scipy.sparse.csr_array(frame.to_numpy())
    ),
}


def _cost(tiny: Path, path: Path) -> tuple[float, int]:
    """The least of three times, and the growth of the peak memory in the first."""
    from fastgamp.files.opening import open_source  # asv imports this module at older commits too
    from fastgamp.files.tables.column import Origin

    def seconds(own: Path) -> float:
        start = time.perf_counter()
        open_source(Origin(own)).part(None)[0].matrix()
        return time.perf_counter() - start

    def peak_of_children() -> int:
        return 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss

    seconds(tiny)  # for the imports
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before, first = resident("VmRSS") + peak_of_children(), seconds(path)
    growth = resident("VmHWM") + peak_of_children() - before
    return min(first, seconds(path), seconds(path)), growth


def _against_pandas(frame: Any) -> float:
    """The time of ``fastgamp predict`` on a CSV over that of ``read_csv``, in turns."""
    import pandas

    from fastgamp.cli import main

    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        frame[:300].to_csv("small.csv", index=False)
        frame.to_csv("large.csv", index=False)
        main(["fit", "small.csv", "--target", "x0", "-o", "model.npz"])
        calls = (
            partial(main, ["predict", "model.npz", "large.csv"]),
            partial(pandas.read_csv, "large.csv"),
        )
        ours, peer = np.min(
            [[timeit.timeit(call, number=1) for call in calls] for _ in range(5)], 0
        )
    return ours / peer


def _measure(kind: str) -> study.Figures:
    import pandas

    values = np.random.default_rng(0).standard_normal((10 * ROWS, COLUMNS)).round(4)
    frame = pandas.DataFrame(values).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.{kind}") for rows in (100, ROWS, 10 * ROWS)}
        for rows, path in paths.items():
            WRITERS[kind](frame[:rows], path)
        (tiny, *others), costs = paths.values(), []
        for path in others:  # each in a new process, which holds nothing else
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                costs.append(pool.submit(_cost, tiny, path).result())
        (seconds, memory), size = costs[1], path.stat().st_size
    figures: study.Figures = {"file MB": size / 1e6, "seconds": seconds, "peak MB": memory / 1e6}
    figures["time and memory over a tenth's"] = list(np.divide(costs[1], costs[0]))
    if kind == "plain.csv":
        figures["predict over read_csv"] = _against_pandas(frame)
    return figures


if __name__ == "__main__":
    study.run(WRITERS, _measure)
