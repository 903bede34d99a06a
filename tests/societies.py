"""Agents of hidden types, or on a hidden network, simulated in NumPy with none of ipsjax's code.

Each society gives positions alone, the truth, and the arguments that a user would have to give.
"""

from typing import NamedTuple

import numpy as np
from scenes import offsets
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

import ipsjax as ips


class Society(NamedTuple):
    data: ips.Trajectories
    truth: np.ndarray
    options: dict


def right(found, truth):
    """The share of the agents that are labelled rightly, under the best matching of names."""
    table = np.zeros((found.max() + 1, truth.max() + 1))
    np.add.at(table, (found, truth), 1)
    return table[linear_sum_assignment(table, maximize=True)].sum() / len(truth)


def paths(rate, x, rng, *, frames, step, order=1, kicks=0.0, substeps=2):
    """By the midpoint rule. `rate(x, v)` is a velocity or an acceleration; `kicks` is √(2D)."""
    h = step / substeps
    state = np.stack([x, 0.7 * rng.normal(size=x.shape)][:order])

    def slope(s):
        return np.stack([*s[1:], rate(s[0], s[-1])])

    path = [x]
    for n in range(1, (frames - 1) * substeps + 1):
        state = state + h * slope(state + h / 2 * slope(state))
        if kicks:
            state[-1] += kicks * np.sqrt(h) * rng.normal(size=x.shape)
        if n % substeps == 0:
            path.append(state[0])
    return step * np.arange(frames), np.stack(path, 1)


def seen(ts, xs, rng, noise, **more):
    """`noise` is a share of the typical step between frames."""
    sigma = noise * np.sqrt(np.mean(np.diff(xs, axis=1) ** 2))
    return ips.Trajectories(ts, xs + sigma * rng.normal(size=xs.shape), **more)


def mixture(
    sizes,
    seed,
    *,
    differ="both",
    order=1,
    runs=8,
    frames=40,
    d=2,
    noise=0.1,
    kicks=0.0,
    trap=0.0,
    spread=0.0,
    shuffled=False,
):
    """Types with random kernels, which differ by the `"receiver"`, the `"sender"` or `"both"`.

    At second order they also align and brake. With `differ="trap"`, `"alignment"` or `"speed"`,
    that is all that sets them apart. `spread` scales each agent's response by its own factor, and
    `shuffled` numbers the agents anew in each run.
    """
    rng, count = np.random.default_rng(seed), len(sizes)
    types = rng.permutation(np.repeat(np.arange(count), sizes))
    shape = {"both": (count, count), "receiver": (count, 1), "sender": (1, count)}.get(
        differ, (1, 1)
    )

    def table(low, high):
        # Evenly spaced values in a random order, so that no two types are alike by chance.
        values = low + (high - low) * (rng.permutation(np.prod(shape)) + rng.uniform()) / np.prod(
            shape
        )
        return np.broadcast_to(values.reshape(shape), (count, count))[types][:, types]

    pull, push, reach = table(0.3, 2), table(1, 4), table(0.5, 1.2)
    own = {name: 1.0 + types[:, None] * (differ == name) for name in ("trap", "alignment", "speed")}
    factor = 1 + spread * rng.uniform(-1, 1, (len(types), 1))

    def rate(x, v):
        delta, r = offsets(x)
        phi = pull / (1 + r**2) - push * np.exp(-((r / reach) ** 2))
        total = factor * (phi[..., None] * delta).mean(-2) - trap * own["trap"] * x
        if order == 2:
            matching = (np.exp(-r)[..., None] * (v[:, None] - v[:, :, None])).mean(-2)
            total += own["alignment"] * matching
            total += 0.5 * (0.5 * own["speed"] - np.sum(v**2, -1, keepdims=True)) * v
        return total

    x = rng.normal(size=(runs, len(types), d))
    ts, xs = paths(rate, x, rng, frames=frames, step=0.05, order=order, kicks=kicks)
    if shuffled:
        xs = np.stack([run[:, rng.permutation(len(types))] for run in xs])
    return Society(seen(ts, xs, rng, noise), types, {})


def crowd(seed, *, agents=4800, count=16, frames=250, noise=0.1):
    """In a periodic square, with a kernel that depends on the receiver alone.

    Each agent has about 85 neighbours at first, and moves with their mean pull. The kernels are
    differences of two Gaussians.
    """
    rng = np.random.default_rng(seed)
    types = rng.permutation(np.arange(agents) % count)
    cutoff = 0.075 * np.sqrt(4800 / agents)
    pull, far, push, near = rng.uniform([1, 0.4, 1, 0.15], [2, 0.9, 4, 0.5], (count, 4)).T

    def rate(x):
        i, j = cKDTree(x % 1, boxsize=1 + 1e-12).query_pairs(cutoff, output_type="ndarray").T
        delta = (x[j] - x[i] + 0.5) % 1 - 0.5
        square = np.einsum("nd,nd->n", delta, delta) / cutoff**2
        total, neighbours = np.zeros_like(x), np.zeros(agents)
        for receiver, sign in ((i, 1), (j, -1)):
            k = types[receiver]
            phi = pull[k] * np.exp(-square / far[k] ** 2) - push[k] * np.exp(-square / near[k] ** 2)
            neighbours += np.bincount(receiver, minlength=agents)
            for axis in range(2):
                total[:, axis] += sign * np.bincount(receiver, phi * delta[:, axis], agents)
        return total / np.maximum(neighbours, 1)[:, None]

    path, step = [rng.uniform(size=(agents, 2))], 0.1
    for _ in range(frames - 1):
        path.append(path[-1] + step * rate(path[-1]))
    data = seen(step * np.arange(frames), np.stack(path)[None], rng, noise, box=(1, 1))
    return Society(
        data.replace(xs=data.xs % 1), types, {"cutoff": cutoff, "normalize": "neighbours"}
    )


def influence(r, xp=np):
    return 6 / (1 + r**2) - 8 * xp.exp(-2 * r**2)


def network(
    seed,
    *,
    agents=20,
    runs=64,
    frames=40,
    density=0.2,
    order=1,
    noise=0.0,
    kicks=0.0,
    shuffled=False,
):
    """Each ordered pair is linked with the chance `density`, by a weight from 0.2 to 1.

    At second order the links also carry alignment, and there is friction.
    """
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 1, (agents, agents)) * (rng.uniform(size=(agents, agents)) < density)
    np.fill_diagonal(weights, 0)

    def rate(x, v):
        delta, r = offsets(x)
        pushes = influence(r)[..., None] * delta
        if order == 2:
            pushes += 4 * np.exp(-r)[..., None] * (v[:, None] - v[:, :, None])
        return (weights[..., None] * pushes).mean(-2) - 0.5 * v * (order == 2)

    x = rng.normal(size=(runs, agents, 2))
    ts, xs = paths(rate, x, rng, frames=frames, step=0.05, order=order, kicks=kicks)
    if shuffled:
        xs = np.stack([run[:, rng.permutation(agents)] for run in xs])
    return Society(seen(ts, xs, rng, noise), weights, {})
