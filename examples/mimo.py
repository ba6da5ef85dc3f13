"""MIMO detection: 16-QAM symbols through a complex channel, beside the best linear detector."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1024, help="how many users transmit")
parser.add_argument("-o", "--output", default="mimo.png")
options = parser.parse_args()

rng = np.random.default_rng(0)
users = options.size
antennas = users * 5 // 4
noise_var = users / 70
levels = np.array([-3, -1, 1, 3]) / np.sqrt(10)
constellation = (levels + 1j * levels[:, None]).ravel()


def complex_normal(*shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


H = complex_normal(antennas, users)
sent = rng.choice(constellation, users)
y = H @ sent + np.sqrt(noise_var) * complex_normal(antennas)

result = fg.solve(H, fg.priors.Discrete(constellation), fg.likelihoods.Gaussian(y, var=noise_var))

# The debiased estimate is each symbol in Gaussian noise, before its prior is applied.
gamp_estimate, _ = result.debiased()
linear_estimate = np.linalg.solve(H.conj().T @ H + noise_var * np.eye(users), H.conj().T @ y)

estimates = {"linear MMSE": linear_estimate, "GAMP": gamp_estimate}
figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    distances = np.abs(estimate[:, None] - constellation)
    decided = constellation[distances.argmin(axis=1)]
    title = f"{name}: {np.sum(decided != sent)} wrong symbols"
    print(title)
    ax.scatter(estimate.real, estimate.imag, s=4, c=np.where(decided == sent, "C0", "C3"))
    ax.set(title=title, aspect="equal")
figure.savefig(options.output)
