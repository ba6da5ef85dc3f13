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

rng = np.random.default_rng(0)
side = options.size
n = side * side
m = n // 4

# Crop the photograph to 512 x 512, and average over colours and over blocks of pixels.
photo = plt.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
blocks = photo[:512, :512].reshape(side, 512 // side, side, -1)
image = blocks.mean(axis=(1, 3)) / 255

frequencies = np.hypot(*np.indices((side, side)))
by_frequency = np.argsort(frequencies, axis=None, kind="stable")
by_position = np.argsort(by_frequency)

# A measurement is one cosine coefficient of the pixels, once their signs are scrambled.
signs = rng.choice([-1, 1], n)
measured = rng.permutation(n)[:m]


def to_pixels(x: np.ndarray) -> np.ndarray:
    return fft.idctn(x[by_position].reshape(side, side), norm="ortho")


def measure(pixels: np.ndarray) -> np.ndarray:
    return fft.dct(signs * pixels.ravel(), norm="ortho")[measured]


def forward(x: np.ndarray) -> np.ndarray:
    return measure(to_pixels(x))


def adjoint(s: np.ndarray) -> np.ndarray:
    spectrum = np.zeros(n)
    spectrum[measured] = s
    pixels = signs * fft.idct(spectrum, norm="ortho")
    return fft.dctn(pixels.reshape(side, side), norm="ortho").ravel()[by_frequency]


A = LinearOperator((m, n), matvec=forward, rmatvec=adjoint, dtype=float)
y = measure(image) + 0.01 * rng.standard_normal(m)

# The bands of coefficients end at 16, 32, 64, ..., n.
band_ends = 2 ** np.arange(4, int(np.log2(n)) + 1)
band_sizes = np.diff(band_ends, prepend=0)
prior = fg.priors.Blocks([(size, fg.priors.Laplace()) for size in band_sizes])
result = fg.solve(A, prior, fg.likelihoods.Gaussian(y, var=1e-4), tol=1e-3)

# A's rows are orthonormal, so its adjoint gives the least-squares estimate.
pictures = {"original": image, "least squares": to_pixels(adjoint(y)), "GAMP": to_pixels(result.x)}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, pixels) in zip(axes, pictures.items(), strict=True):
    if pixels is not image:
        psnr = -10 * np.log10(np.mean((pixels - image) ** 2))
        title += f": PSNR {psnr:.1f} dB"
        print(title)
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(options.output)
