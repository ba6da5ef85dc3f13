"""Compressed sensing of a photograph, from a quarter as many random measurements as pixels.

The unknowns are the image's cosine coefficients, from low to high frequency. Each band learns its
own prior. The matrix is never formed: it is three fast transforms.
"""

import argparse

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, choices=[32, 64, 128, 256, 512])
parser.add_argument("-o", "--output", default="image.png")
options = parser.parse_args()

side, rng = options.size, np.random.default_rng(0)
photo = plt.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
image = photo[:512, :512].reshape(side, 512 // side, side, -1).mean(axis=(1, 3)) / 255

n, m = side * side, side * side // 4
order = np.argsort(np.hypot(*np.indices((side, side))), axis=None, kind="stable")
rank, signs, kept = np.argsort(order), rng.choice([-1, 1], n), rng.permutation(n)[:m]


def picture(x):
    return fft.idctn(x[rank].reshape(side, side), norm="ortho")


def measure(pixels):
    return fft.dct(signs * pixels.ravel(), norm="ortho")[kept]


def adjoint(s):
    pixels = signs * fft.idct(np.bincount(kept, s, n), norm="ortho")
    return fft.dctn(pixels.reshape(side, side), norm="ortho").ravel()[order]


A = LinearOperator((m, n), lambda x: measure(picture(x)), adjoint, dtype=float)
y = measure(image) + 0.01 * rng.standard_normal(m)

sizes = np.diff([0, *(16 * 2**k for k in range(int(np.log2(n)) - 3))])
prior = fg.priors.Blocks([(size, fg.priors.Laplace()) for size in sizes])
result = fg.solve(A, prior, fg.likelihoods.Gaussian(y, var=1e-4), tol=1e-3)

estimates = {"original": image, "least squares": picture(adjoint(y)), "GAMP": picture(result.x)}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, pixels) in zip(axes, estimates.items(), strict=True):
    if pixels is not image:
        title += f": PSNR {-10 * np.log10(np.mean((pixels - image) ** 2)):.1f} dB"
        print(title)
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(options.output)
