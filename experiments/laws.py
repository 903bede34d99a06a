"""Runs of known pair laws, simulated in NumPy with none of ipsjax's code."""

import numpy as np

import ipsjax as ips

# Each law's φ, the name that it should be given, and its parameters.
LAWS = {
    "Morse": (
        lambda r: 2 * 1.5 / 0.7 * np.exp((1.2 - r) / 0.7) * (1 - np.exp((1.2 - r) / 0.7)) / r,
        "Morse",
        {"D": 1.5, "r_m": 1.2, "w": 0.7},
    ),
    "Yukawa": (
        lambda r: -3 * np.exp(-r / 1.3) * (1 / r + 1 / 1.3) / r**2,
        "Yukawa",
        {"A": 3.0, "ell": 1.3},
    ),
    "Gaussian": (lambda r: -4 * np.exp(-(r**2) / (2 * 0.8**2)), "Gaussian", {"a": -4.0, "w": 0.8}),
    "Power": (lambda r: -2 * r**-1.6, "power law", {"a": -2.0, "n": -1.6}),
    "Swarm": (lambda r: 1 - 2 / r**2, "constant + power law", {"a1": 1.0, "a2": -2.0, "n": -2}),
    "Two exponentials": (
        lambda r: (-6 * np.exp(-r / 0.5) + 1.5 * np.exp(-r / 2)) / r,
        "exponential force + exponential force",
        {"a1": -6.0, "ell1": 0.5, "a2": 1.5, "ell2": 2.0},
    ),
}
# Laws that are none of the formulas tried. The last two are close to one.
OTHERS = {
    "Ripple": lambda r: -np.exp(-r / 2) * (1.5 + np.sin(4 * r)),
    "Tanh": lambda r: 2 * np.tanh(2 * (r - 1.2)) / r,
    "Logarithm": lambda r: 2 * np.log(r / 1.3) / r**2,
    "Gaussian and 1% ripple": lambda r: -4 * np.exp(-(r**2) / 1.28) * (1 + 0.01 * np.sin(5 * r)),
    "Softened power": lambda r: -2 / (r + 0.02) ** 3,
}


def pulls(kernel, x):
    """(1 / N) Σ_j φ(r)(x_j − x_i), for positions of shape (runs, N, d)."""
    delta = x[:, None] - x[:, :, None]
    r = np.linalg.norm(delta, axis=-1) + np.eye(x.shape[1])
    return (kernel(r)[..., None] * delta).mean(2)


def runs(kernel, seed, *, count=32, frames=60, step=0.01, order=1, diffusion=0.0, noise=0.0):
    """The positions of nine agents that start near a grid, by the classical Runge-Kutta scheme."""
    rng, substeps = np.random.default_rng(seed), 2
    grid = np.stack(np.divmod(np.arange(9), 3), -1)
    state = 0.3 * rng.normal(size=(order, count, 9, 2))
    state[0] = (grid + rng.uniform(-0.3, 0.3, (count, 9, 2))) * rng.uniform(0.7, 1.4, (count, 1, 1))
    h, path = step / substeps, []

    def rates(state):
        return np.concatenate([state[1:], pulls(kernel, state[0])[None]])

    for _ in range(frames):
        path.append(state[0])
        for _ in range(substeps):
            first = rates(state)
            second = rates(state + h / 2 * first)
            third = rates(state + h / 2 * second)
            state = state + h / 6 * (first + 2 * second + 2 * third + rates(state + h * third))
            state[-1] += np.sqrt(2 * diffusion * h) * rng.normal(size=state.shape[1:])
    xs = np.stack(path, 1)
    return ips.Trajectories(step * np.arange(frames), xs + noise * rng.normal(size=xs.shape))
