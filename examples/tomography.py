"""Tomography from few angles: total variation, as differences stacked under the projector."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

import fastgamp as fg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="the image's side")
parser.add_argument("--angles", type=int, default=12)
parser.add_argument("-o", "--output", default="tomography.png")
options = parser.parse_args()

rng = np.random.default_rng(0)
side = options.size
angles = options.angles

# The phantom is five ellipses, each of which is painted over those before it.
coordinates = np.linspace(-1, 1, side)
u, v = np.meshgrid(coordinates, coordinates)
phantom = np.zeros((side, side))
for centre_u, centre_v, radius_u, radius_v, density in [
    (0, 0, 0.75, 0.92, 1.0),
    (0, 0, 0.66, 0.83, 0.3),
    (-0.26, -0.1, 0.16, 0.38, 0.0),
    (0.26, -0.15, 0.14, 0.28, 0.65),
    (0, 0.52, 0.24, 0.13, 0.8),
]:
    is_inside = np.hypot((u - centre_u) / radius_u, (v - centre_v) / radius_v) < 1
    phantom[is_inside] = density


def projector() -> sparse.csr_array:
    """Return the matrix of parallel beams, with a row for each detector that a pixel reaches.

    At each angle, a pixel is shared between the two detectors nearest to its shadow.
    """
    views = np.arange(angles)[:, None]
    theta = np.pi * (views + 0.5) / angles
    shadows = (u.ravel() * np.cos(theta) + v.ravel() * np.sin(theta)) * (side - 1) / 2 + side
    detectors, fractions = np.divmod(shadows + 2 * side * views, 1)
    rows = np.ravel([detectors, detectors + 1]).astype(int)
    columns = np.tile(np.arange(side**2), 2 * angles)
    weights = np.ravel([1 - fractions, fractions])
    matrix = sparse.csr_array((weights, (rows, columns)))
    return matrix[matrix.sum(axis=1) > 0]


def differences() -> sparse.sparray:
    """Return the matrix of the differences between neighbouring pixels."""
    steps = sparse.csr_array(np.diff(np.eye(side), axis=0))
    identity = sparse.eye_array(side)
    return sparse.vstack([sparse.kron(steps, identity), sparse.kron(identity, steps)])


A = projector()
D = differences()
z = A @ phantom.ravel()
noise_std = 0.01 * np.std(z)
y = z + noise_std * rng.standard_normal(len(z))

# Minimise |y - A x|^2 / (2 noise_std^2) + 20 |D x|_1 over x >= 0.
measurements = fg.likelihoods.Gaussian(y, var=noise_std**2)
total_variation = fg.likelihoods.Laplace(np.zeros(D.shape[0]), rate=20)
likelihood = fg.likelihoods.Blocks([(A.shape[0], measurements), (D.shape[0], total_variation)])
result = fg.solve(sparse.vstack([A, D]), fg.priors.Uniform(low=0), likelihood, mode="map", tol=1e-3)

images = {"Least squares": lsqr(A, y, iter_lim=50)[0], "Total variation": result.x}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
axes[0].imshow(phantom, cmap="gray", vmin=0, vmax=1)
axes[0].set(title=f"Phantom, seen from {angles} angles", xticks=[], yticks=[])
for ax, (name, x) in zip(axes[1:], images.items(), strict=True):
    error = 20 * np.log10(np.linalg.norm(x - phantom.ravel()) / np.linalg.norm(phantom))
    print(f"{name}: error {error:.1f} dB")
    ax.imshow(x.reshape(side, side), cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"{name}, error {error:.1f} dB", xticks=[], yticks=[])
figure.savefig(options.output)
