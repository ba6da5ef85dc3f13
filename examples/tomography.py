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

side, angles, rng = options.size, options.angles, np.random.default_rng(0)
v, u = np.meshgrid(*2 * [np.linspace(-1, 1, side)], indexing="ij")
phantom = np.zeros((side, side))
for across, down, width, height, density in [
    (0, 0, 0.75, 0.92, 1.0),
    (0, 0, 0.66, 0.83, 0.3),
    (-0.26, -0.1, 0.16, 0.38, 0.0),
    (0.26, -0.15, 0.14, 0.28, 0.65),
    (0, 0.52, 0.24, 0.13, 0.8),
]:
    phantom[np.hypot((u - across) / width, (v - down) / height) < 1] = density

# Parallel beams. At each angle, a pixel is shared between the two detectors nearest to its shadow.
theta = np.pi * (np.arange(angles)[:, None] + 0.5) / angles
shadow = (u.ravel() * np.cos(theta) + v.ravel() * np.sin(theta)) * (side - 1) / 2 + side
detector, share = np.divmod(shadow + 2 * side * np.arange(angles)[:, None], 1)
rows, pixels = np.ravel([detector, detector + 1]).astype(int), np.tile(range(side**2), 2 * angles)
A = sparse.csr_array((np.ravel([1 - share, share]), (rows, pixels)))
A = A[A.sum(axis=1) > 0]
noise = 0.01 * np.std(A @ phantom.ravel())
y = A @ phantom.ravel() + noise * rng.standard_normal(A.shape[0])

step, same = sparse.csr_array(np.diff(np.eye(side), axis=0)), sparse.eye_array(side)
D = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)])

# Minimise |y - A x|^2 / (2 noise^2) + 20 |D x|_1 over x >= 0.
measured = fg.likelihoods.Gaussian(y, var=noise**2)
flat = fg.likelihoods.Laplace(np.zeros(D.shape[0]), rate=20)
likelihood = fg.likelihoods.Blocks([(A.shape[0], measured), (D.shape[0], flat)])
result = fg.solve(sparse.vstack([A, D]), fg.priors.Uniform(low=0), likelihood, mode="map", tol=1e-3)

images = {"Least squares": lsqr(A, y, iter_lim=50)[0], "Total variation": result.x}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
axes[0].imshow(phantom, "gray", vmin=0, vmax=1)
axes[0].set(title=f"Phantom, seen from {angles} angles", xticks=[], yticks=[])
for ax, (name, x) in zip(axes[1:], images.items(), strict=True):
    error = 20 * np.log10(np.linalg.norm(x - phantom.ravel()) / np.linalg.norm(phantom))
    print(f"{name}: error {error:.1f} dB")
    ax.imshow(x.reshape(side, side), "gray", vmin=0, vmax=1)
    ax.set(title=f"{name}, error {error:.1f} dB", xticks=[], yticks=[])
figure.savefig(options.output)
