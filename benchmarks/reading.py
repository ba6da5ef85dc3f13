"""How the readers grow with a file, on Linux, by ``python -m benchmarks.reading``."""

import gzip
import io
import resource
import tempfile
import timeit
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import fastgamp as fg

from . import internals, study
from .memory import in_new_process, status_bytes
from .timing import timed

# The large file has this shape, and the small one a tenth of the rows.
ROWS, COLUMNS = 200_000, 50

# A function that writes a pandas DataFrame to a file.
Writer = Callable[[Any, Path], object]


def _libsvm(frame: Any, path: Path) -> None:
    """Write the columns about a million indices apart."""
    lines = []
    for row in frame.to_numpy():
        entries = " ".join(f"{1 + (j << 20)}:{value}" for j, value in enumerate(row))
        lines.append(f"1 {entries}\n")
    path.write_text("".join(lines))


def _hdf5(frame: Any, path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["X"] = frame.to_numpy()


def _plink(frame: Any, path: Path) -> None:
    """Write random genotypes in the place of the frame, with five variants for each row."""
    variants = 5 * len(frame)
    people = 400
    calls = np.random.default_rng(0).bytes(variants * people // 4)
    path.write_bytes(b"\x6c\x1b\x01" + calls)
    path.with_suffix(".bim").write_text("".join(f"1 rs{k} 0 {k} A C\n" for k in range(variants)))
    path.with_suffix(".fam").write_text("f p 0 0 1 1\n" * people)


def _untidy(frame: Any, path: Path) -> None:
    """Write a CSV with decimal commas, and with a comment among its rows."""
    text = frame.to_csv(sep=";", decimal=",")
    path.write_text(text.replace("\n7;", "\n# checked\n7;"))


def _wide(frame: Any, path: Path) -> None:
    np.savetxt(path, frame.to_numpy().reshape(100, -1), fmt="%.4f", delimiter=",")


def _prepared(frame: Any, path: Path) -> None:
    fg.save_prepared(path, scipy.sparse.csr_array(frame.to_numpy()))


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
    "prepared": _prepared,
}


def _seconds_to_read(path: Path) -> float:
    seconds, _ = timed(internals.read_matrix, path)
    return seconds


def _peak_bytes_of_children() -> int:
    """Return the peak memory of the child processes, in which some formats are read."""
    return 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


def _cost_of_reading(path: Path, tiny_path: Path) -> tuple[float, int]:
    """Return the least of three times to read a file, and the memory that the first read adds."""
    internals.read_matrix(tiny_path)  # This imports what the format needs.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak, VmHWM.
    before = status_bytes("VmRSS") + _peak_bytes_of_children()
    first = _seconds_to_read(path)
    growth = status_bytes("VmHWM") + _peak_bytes_of_children() - before
    return min(first, _seconds_to_read(path), _seconds_to_read(path)), growth


def _predict_over_read_csv(frame: Any) -> float:
    """Return the time of ``fastgamp predict`` on a CSV over that of ``read_csv``."""
    import pandas

    from fastgamp.cli import main

    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        frame[:300].to_csv("small.csv", index=False)
        frame.to_csv("large.csv", index=False)
        main(["fit", "small.csv", "--target", "x0", "-o", "model.npz"])
        predict = partial(main, ["predict", "model.npz", "large.csv"])
        read_csv = partial(pandas.read_csv, "large.csv")
        ours = []
        theirs = []
        for _ in range(5):
            ours.append(timeit.timeit(predict, number=1))
            theirs.append(timeit.timeit(read_csv, number=1))
    return min(ours) / min(theirs)


def _measure(kind: str) -> study.Figures:
    import pandas

    values = np.random.default_rng(0).standard_normal((ROWS, COLUMNS)).round(4)
    frame = pandas.DataFrame(values).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:

        def write(rows: int) -> Path:
            path = Path(folder, f"{rows}.{kind}")
            WRITERS[kind](frame[:rows], path)
            return path

        tiny = write(100)
        small = write(ROWS // 10)
        large = write(ROWS)
        small_seconds, small_memory = in_new_process(_cost_of_reading, small, tiny)
        seconds, memory = in_new_process(_cost_of_reading, large, tiny)
        size = large.stat().st_size
    growth = np.divide([seconds, memory], [small_seconds, small_memory])  # The memory may be 0.
    figures: study.Figures = {
        "file MB": size / 1e6,
        "seconds": seconds,
        "peak MB": memory / 1e6,
        "time and memory over a tenth's": list(growth),
    }
    if kind == "plain.csv":
        figures["predict over read_csv"] = _predict_over_read_csv(frame)
    return figures


if __name__ == "__main__":
    study.run(WRITERS, _measure)
