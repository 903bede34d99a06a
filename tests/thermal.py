"""Particles under thermal noise in the plane, simulated in NumPy with none of ipsjax's code.

There is no factor 1 / N. In `steady_runs` there are eight. Overdamped they have D = 0.5 and a step
of 0.01. Underdamped they have a step of 0.05, friction and alignment, and the noise acts on their
velocities. `cells` are any number of soft discs in a periodic box, one to a unit of area.
"""

import numpy as np
from scenes import offsets
from scipy.spatial import KDTree

import ipsjax as ips

DIFFUSION, FRICTION, AGENTS = 0.5, 0.5, 8
STEPS = {1: 0.01, 2: 0.05}
SUBSTEPS, SETTLING = 5, 300
CELL_DIFFUSION, CELL_STEP, CELL_WIDTH, CELL_NOISE = 0.06, 0.04, 1.25, 0.01


def kernel(r):
    return 0.25 - 8 * np.e ** (-2 * r**2) + 0.6 * np.e ** (-((r - 1.6) ** 2) / 0.5)


def alignment(r):
    return 0.6 * np.e ** (-(r**2) / 2)


def _rates(state):
    delta, r = offsets(state[0])
    force = (kernel(r)[..., None] * delta).sum(-2)
    if len(state) == 1:
        return force[None]
    v = state[1]
    matching = (alignment(r)[..., None] * (v[:, None] - v[:, :, None])).sum(-2)
    return np.stack([v, force + matching - FRICTION * v])


def steady_runs(order, seed, runs, frames):
    """True positions, by Heun's scheme."""
    rng, h = np.random.default_rng(seed), STEPS[order] / SUBSTEPS
    state = rng.normal(size=(order, runs, AGENTS, 2))
    kick, path = np.zeros_like(state), []
    for _ in range(SETTLING + frames):
        for _ in range(SUBSTEPS):
            kick[-1] = np.sqrt(2 * DIFFUSION * h) * rng.normal(size=state.shape[1:])
            first = _rates(state)
            state = state + h / 2 * (first + _rates(state + h * first + kick)) + kick
        path.append(state[0])
    return ips.Trajectories(STEPS[order] * np.arange(frames), np.stack(path[SETTLING:], 1))


def located(data, sigma, seed):
    return data.replace(xs=data.xs + sigma * np.random.default_rng(seed).normal(size=data.xs.shape))


def distances(data, count=4000):
    """A sample of ρ."""
    r = offsets(data.xs[:, :: max(1, data.xs.shape[1] // 500)])[1]
    return np.random.default_rng(0).choice(r[r > 0], count)


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def cell_force(r):
    return -4 * np.maximum(CELL_WIDTH - r, 0)


def _touching(x, side):
    """The two ends of each pair of cells that overlap, and the offset between them."""
    pairs = KDTree(x % side, boxsize=side).query_pairs(CELL_WIDTH, output_type="ndarray")
    delta = x[pairs[:, 1]] - x[pairs[:, 0]]
    return pairs, delta - side * np.round(delta / side)


def cells(agents, frames, seed, substeps=8):
    """Located with noise, after so many of Euler's steps from each frame to the next."""
    rng, side, h = np.random.default_rng(seed), agents**0.5, CELL_STEP / substeps
    x, path = rng.uniform(0, side, (agents, 2)), []
    for _ in range(10 + frames):
        for _ in range(substeps):
            pairs, delta = _touching(x, side)
            r = np.linalg.norm(delta, axis=1, keepdims=True)
            move = h * cell_force(r) * delta / r
            x = x + np.sqrt(2 * CELL_DIFFUSION * h) * rng.normal(size=x.shape)
            np.add.at(x, pairs[:, 0], move)
            np.subtract.at(x, pairs[:, 1], move)
        path.append(x)
    true = ips.Trajectories(CELL_STEP * np.arange(frames), np.stack(path[10:]), box=(side, side))
    return located(true, CELL_NOISE, seed)


def cell_force_error(system, data):
    """Relative, over the distances of the cells that overlap."""
    frames = data.xs[0, :: max(1, data.xs[0].size // 20_000)]
    r = np.linalg.norm(np.concatenate([_touching(x, data.box[0])[1] for x in frames]), axis=1)
    share = 1 / data.xs.shape[2] if system.normalize is True else 1
    return float(relative_error(share * r * system.kernels[0][0](r), cell_force(r)))
