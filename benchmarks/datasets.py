"""The real regression and classification sets, and the convex problems posed on them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

REGRESSION = ["gasoline", "riboflavin", "mice_bmi"]
CLASSIFICATION = ["a9a", "agaricus.txt.train", "rcv1_small.train.svm", "sms_spam"]


def data_folder() -> Path:
    """Return the folder of real data. Without one, raise the error that makes asv skip."""
    folder = os.environ.get("FASTGAMP_DATA")
    if not folder:
        raise NotImplementedError("FASTGAMP_DATA does not name the folder of real data")
    return Path(folder)


def load(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """Return a data set's X and y in double precision. Class labels are -1 and +1."""
    if name == "gasoline":
        table = np.genfromtxt(folder / "gasoline.csv", delimiter=",", names=True)
        spectra = [table[column] for column in table.dtype.names or () if column != "octane"]
        return np.column_stack(spectra), table["octane"].copy()
    if name in REGRESSION:
        with np.load(folder / f"{name}.npz") as file:
            return file["X"].astype(float), file["y"].astype(float).ravel()

    X: Any
    if name in ("sms_spam", "imdb", "flights"):
        X = scipy.sparse.load_npz(folder / f"{name}_X.npz")
        y = np.load(folder / f"{name}_y.npy")
    else:
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(folder / name)
    X = scipy.sparse.csr_array(X, dtype=float)
    # The peers need 32-bit indices.
    X.indices = X.indices.astype(np.int32)
    X.indptr = X.indptr.astype(np.int32)
    if name == "flights":
        return X, y.astype(float)
    return X, np.where(y > 0, 1.0, -1.0)


def centred(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return dense copies of X and y, less their means."""
    if not isinstance(X, np.ndarray):
        X = X.toarray()
    return X - X.mean(axis=0), y - y.mean()


def lasso_gap(X: Any, y: np.ndarray, penalty: float, x: np.ndarray) -> float:
    """Return the duality gap of ``|y - X x|^2 / 2 + penalty |x|_1``, over that objective at 0."""
    residual = y - X @ x
    dual = residual / max(1, np.abs(X.T @ residual).max() / penalty)
    gap = residual @ residual / 2 + penalty * np.abs(x).sum() - dual @ y + dual @ dual / 2
    return float(gap / (y @ y / 2))
