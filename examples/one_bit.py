"""One-bit sensing: a sparse signal from the signs of its measurements, with nothing else known."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=400, help="the signal's length")
parser.add_argument("-o", "--output", default="one_bit.png")
options = parser.parse_args()

rng = np.random.default_rng(0)
m, n = 4 * options.size, options.size
x = rng.standard_normal(n) * (rng.random(n) < 0.08)
A = rng.standard_normal((m, n))
noise = 0.2 * np.linalg.norm(x) * rng.standard_normal(m)
signs = A @ x + noise > 0

result = fg.solve(A, fg.priors.BernoulliGaussian(), fg.likelihoods.Probit(signs))

# Signs say nothing of the scale, so the truth is given that of the estimate.
truth = x * np.linalg.norm(result.x) / np.linalg.norm(x)
error = 20 * np.log10(np.linalg.norm(result.x - truth) / np.linalg.norm(truth))
print(f"Learned rate {result.prior.rate:.3f}, true {np.mean(x != 0):.3f}; error {error:.1f} dB")

figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
fg.plot.estimate(result, truth=truth, ax=ax)
ax.set_title(f"{m} signs, error {error:.1f} dB")
figure.savefig(options.output)
