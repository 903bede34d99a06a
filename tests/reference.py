"""Plain NumPy and SciPy versions of the maths, which share no code with the package."""

import numpy as np
from scipy.integrate import solve_ivp

import ipsjax as ips


def velocities(kernels, types, x, *, normalize=True, box=None, cutoff=np.inf, vectors=None):
    """Σ_j φ(r_ij)(u_j − u_i) / N_l for x of shape (..., N, d); u is x unless given."""
    types = np.asarray(types)
    delta = x[..., None, :, :] - x[..., :, None, :]
    if box is not None:
        delta -= box * np.round(delta / box)
    r = np.linalg.norm(delta, axis=-1)
    if vectors is not None:
        delta = vectors[..., None, :, :] - vectors[..., :, None, :]
    seen, total = ~np.isnan(x[..., 0]), np.zeros(x.shape)
    for k, row in enumerate(kernels):
        for l, kernel in enumerate(row):
            if kernel is not None:
                live = (types[:, None] == k) & (types == l) & (r > 0) & (r < cutoff)
                size = np.where(live, kernel(np.where(live, r, 1)), 0)
                count = np.maximum((seen & (types == l)).sum(-1), 1)[..., None, None]
                total += (size[..., None] * np.nan_to_num(delta)).sum(-2) / (
                    count if normalize else 1
                )
    return np.where(seen[..., None], total, np.nan)


def solve(rates, y0, ts, tolerance=1e-10):
    """All runs as one system of equations; the result is (runs, times, ...)."""

    def flat(t, y):
        return rates(y.reshape(y0.shape)).ravel()

    found = solve_ivp(flat, ts[[0, -1]], y0.ravel(), "DOP853", ts, rtol=tolerance, atol=tolerance)
    return np.moveaxis(found.y.reshape(*y0.shape, -1), -1, 1)


def least_squares(functions, types, xs, vs):
    """Coefficients [k][l], from the dense design matrix."""
    types, count = np.asarray(types), max(types) + 1
    found = []
    for k in range(count):
        columns = []
        for l in range(count):
            for function in functions:
                table = [
                    [function if (a, b) == (k, l) else None for b in range(count)]
                    for a in range(count)
                ]
                columns.append(velocities(table, types, xs)[..., types == k, :])
        seen = ~np.isnan(xs[..., types == k, :])
        root = np.sqrt(np.maximum(seen.sum(-2, keepdims=True), 1))
        design = np.stack([(column / root)[seen] for column in columns], 1)
        target = (vs[..., types == k, :] / root)[seen]
        found.append(np.linalg.lstsq(design, target, rcond=1e-10)[0].reshape(count, -1))
    return found


def smooth_kernel(r):
    return 1.5 / (1 + r**2) - 2 * np.e ** (-2 * r)


SMOOTH = ips.System([[smooth_kernel]])


def cloud(runs=16, snapshots=41, seed=0, end=1.0):
    """Runs of six agents in the plane under `smooth_kernel`, with velocities."""

    def rates(x):
        return velocities([[smooth_kernel]], [0] * 6, x)

    ts = np.linspace(0, end, snapshots)
    xs = solve(rates, np.random.default_rng(seed).normal(size=(runs, 6, 2)), ts)
    return ips.Trajectories(ts, xs, vs=rates(xs))


def snapshots(kernels, types, shape, seed=0, noise=0.0, **geometry):
    """Independent snapshots of shape (runs, times, d), with their velocities."""
    rng = np.random.default_rng(seed)
    xs = rng.uniform(0, 2, (*shape[:2], len(types), shape[2]))
    vs = velocities(kernels, types, xs, **geometry) + noise * rng.normal(size=xs.shape)
    return ips.Trajectories(np.arange(shape[1]), xs, vs=vs, types=types, box=geometry.get("box"))
