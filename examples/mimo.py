"""MIMO detection: 16-QAM symbols through a complex channel, beside the best linear detector."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1024, help="how many users transmit")
parser.add_argument("-o", "--output", default="mimo.png")
options = parser.parse_args()

users, antennas, rng = options.size, options.size * 5 // 4, np.random.default_rng(0)
levels = np.array([-3, -1, 1, 3]) / np.sqrt(10)
constellation = (levels + 1j * levels[:, None]).ravel()


def circular(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


H, sent, noise_var = circular(antennas, users), rng.choice(constellation, users), users / 70
y = H @ sent + np.sqrt(noise_var) * circular(antennas)

result = fg.solve(H, fg.priors.Discrete(constellation), fg.likelihoods.Gaussian(y, var=noise_var))

linear = np.linalg.solve(H.conj().T @ H + noise_var * np.eye(users), H.conj().T @ y)
figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, name, soft in zip(
    axes, ["linear MMSE", "GAMP"], [linear, result.debiased()[0]], strict=True
):
    decided = constellation[np.argmin(abs(soft[:, None] - constellation), axis=1)]
    title = f"{name}: {np.sum(decided != sent)} wrong symbols"
    print(title)
    ax.scatter(soft.real, soft.imag, 4, np.where(decided == sent, "C0", "C3"))
    ax.set(title=title, aspect="equal")
figure.savefig(options.output)
