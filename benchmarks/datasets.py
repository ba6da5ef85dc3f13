"""The real regression and classification sets, and the convex problems posed on them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

REGRESSION = ["gasoline", "riboflavin", "mice_bmi"]
CLASSIFICATION = ["a9a", "agaricus.txt.train", "rcv1_small.train.svm", "sms_spam"]


def load(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """X and y in double precision. Class labels come as -1/+1."""
    X: Any
    if name == "gasoline":
        table = np.genfromtxt(folder / "gasoline.csv", delimiter=",", names=True)
        spectra = [table[column] for column in table.dtype.names or () if column != "octane"]
        return np.column_stack(spectra), table["octane"].copy()
    if name in REGRESSION:
        with np.load(folder / f"{name}.npz") as file:
            return file["X"].astype(float), file["y"].astype(float).ravel()
    if name in ("sms_spam", "imdb", "flights"):
        X, y = scipy.sparse.load_npz(folder / f"{name}_X.npz"), np.load(folder / f"{name}_y.npy")
    else:
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(folder / name)
    X = scipy.sparse.csr_array(X, dtype=float)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # as peers want
    return X, y.astype(float) if name == "flights" else np.where(y > 0, 1.0, -1.0)


def centred(X: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dense copies with their means taken out."""
    X = X if isinstance(X, np.ndarray) else X.toarray()
    return X - X.mean(axis=0), y - y.mean()


def lasso_gap(X: Any, y: np.ndarray, penalty: float, x: np.ndarray) -> float:
    """The duality gap of ``|y - X x|^2 / 2 + penalty |x|_1``, over that objective at 0."""
    residual = y - X @ x
    dual = residual / max(1, np.abs(X.T @ residual).max() / penalty)
    gap = residual @ residual / 2 + penalty * np.abs(x).sum() - dual @ y + dual @ dual / 2
    return float(gap / (y @ y / 2))
