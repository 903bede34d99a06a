"""What the benchmark compares with: each written to be as fast as its tools allow."""

import numba
import numpy as np
import scipy.sparse
from scipy.integrate import RK45, solve_ivp


def numba_assembly(xs, vs, intervals, r_max):
    """Both types' normal equations for 5 + 5 agents in the plane; one triangle only."""
    size = 4 * intervals
    # NumPy asks for large pages, and Numba would not.
    return _scatter(xs, vs, intervals, r_max, np.zeros((2, size, size)), np.zeros((2, size)))


@numba.njit(fastmath=True)
def _scatter(xs, vs, intervals, r_max, matrices, vectors):
    column, slope, dx, dy = np.empty(9, np.int64), np.empty(9), np.empty(9), np.empty(9)
    for s in range(len(xs)):
        for i in range(10):
            a, b, n = matrices[i // 5], vectors[i // 5], 0
            for j in range(10):
                if j != i:
                    u, w = xs[s, j, 0] - xs[s, i, 0], xs[s, j, 1] - xs[s, i, 1]
                    place = np.sqrt(u * u + w * w) * (intervals / r_max)
                    if place < intervals:
                        column[n] = 2 * (j // 5 * intervals + int(place))
                        slope[n], dx[n], dy[n] = 2 * (place - int(place)) - 1, u / 5, w / 5
                        n += 1
            for e in range(n):
                p, along = column[e], dx[e] * vs[s, i, 0] + dy[e] * vs[s, i, 1]
                b[p] += along
                b[p + 1] += along * slope[e]
                for f in range(e + 1):
                    q, overlap = (
                        column[f],
                        (dx[e] * dx[f] + dy[e] * dy[f]) * (0.5 if e == f else 1.0),
                    )
                    a[p, q] += overlap
                    a[p, q + 1] += overlap * slope[f]
                    a[p + 1, q] += overlap * slope[e]
                    a[p + 1, q + 1] += overlap * slope[e] * slope[f]
    return matrices, vectors


@numba.njit(fastmath=True)
def _cubic_features(xs, intervals, r_max, design):
    """Each pair once, in the plane. The knots' ends are repeated, as in `ipsjax.BSpline`, by a
    change of basis that `dense_assembly` makes afterwards."""
    design[:] = 0.0
    agents = xs.shape[1]
    for s in range(len(xs)):
        for i in range(agents):
            for j in range(i):
                u, w = xs[s, j, 0] - xs[s, i, 0], xs[s, j, 1] - xs[s, i, 1]
                place = np.sqrt(u * u + w * w) * (intervals / r_max)
                cell = np.uint64(min(int(place), intervals - 1))
                t = place - cell
                first, last = (1 - t) ** 3 / 6, t**3 / 6
                second = 3 * last - t * t + 2 / 3
                values = first, second, 1 - first - second - last, last
                for a in range(4):
                    column = cell + np.uint64(a)
                    design[s, i, 0, column] += values[a] * u
                    design[s, i, 1, column] += values[a] * w
                    design[s, j, 0, column] -= values[a] * u
                    design[s, j, 1, column] -= values[a] * w


def dense_assembly(xs, vs, intervals, r_max, chunk=10):
    """A and b as means over rows, in cubic splines. The chunks fit the cache."""
    size, agents = intervals + 3, xs.shape[1]
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    design = np.empty((chunk, agents, 2, size))
    for start in range(0, len(xs), chunk):
        _cubic_features(xs[start : start + chunk], intervals, r_max, design)
        flat = design.reshape(-1, size)
        matrix += flat.T @ flat
        vector += vs[start : start + chunk].ravel() @ flat
    change = np.eye(size)
    change[:3, :3] = [[6, -6, 1], [0, 1.5, -0.5], [0, 0, 1]]
    change[-3:, -3:] = change[2::-1, 2::-1]
    rows = len(xs) * agents
    return change.T @ matrix @ change / agents**2 / rows, change.T @ vector / agents / rows


def sparse_assembly(xs, vs, intervals, r_max):
    """The same, with the design matrix built directly in CSR form."""
    found = []
    for k in range(2):
        own = np.arange(5 * k, 5 * k + 5)
        others = np.array([np.delete(np.arange(10), i) for i in own])
        delta = xs[:, others] - xs[:, own, None]
        place = np.hypot(delta[..., 0], delta[..., 1]) * (intervals / r_max)
        cell = np.minimum(place.astype(np.int32), intervals - 1)
        values = np.empty((len(xs), 5, 2, 9, 2))
        values[..., 0] = np.swapaxes(delta, 2, 3) * (place < intervals)[:, :, None] / 5
        values[..., 1] = values[..., 0] * (2 * (place - cell) - 1)[:, :, None]
        first = 2 * (cell + (others // 5 * intervals).astype(np.int32))
        columns = np.broadcast_to(
            first[:, :, None, :, None] + np.arange(2, dtype=np.int32), values.shape
        )
        starts = np.arange(0, values.size + 1, 18, dtype=np.int32)
        design = scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (len(starts) - 1, 4 * intervals)
        )
        found.append(((design.T @ design).toarray(), design.T @ vs[:, own].ravel()))
    return found


@numba.njit(fastmath=True, inline="always")
def _lennard_jones(r, p, q, epsilon, r_m, radius):
    s = max(r, radius)
    low, high, depth = (r_m / s) ** q, (r_m / s) ** p, p * q * epsilon / (p - q) / s**2
    if r >= radius:
        return depth * (low - high)
    log_slope = (p * high - q * low) / (low - high) - 2
    return depth * (low - high) * np.exp(log_slope / 12 * ((r / radius) ** 12 - 1))


@numba.njit(fastmath=True)
def _velocities(t, y):
    return _fill_velocities(y, np.empty(20))


@numba.njit(fastmath=True)
def _fill_velocities(y, v):
    v[:] = 0.0
    for i in range(10):
        for j in range(i):
            u, w = y[2 * j] - y[2 * i], y[2 * j + 1] - y[2 * i + 1]
            r = np.sqrt(u * u + w * w)
            if i < 5:
                size = _lennard_jones(r, 4, 1, 10.0, 0.8, 0.68) / 5
            elif j < 5:
                size = _lennard_jones(r, 8, 2, 1.5, 0.5, 0.4) / 5
            else:
                size = _lennard_jones(r, 5, 2, 5.0, 1.0, 0.8) / 5
            v[2 * i] += size * u
            v[2 * i + 1] += size * w
            v[2 * j] -= size * u
            v[2 * j + 1] -= size * w
    return v


def scipy_simulation(x0, ts, rtol, atol):
    runs = [
        solve_ivp(_velocities, ts[[0, -1]], x.ravel(), t_eval=ts, rtol=rtol, atol=atol).y.T
        for x in x0
    ]
    return np.reshape(runs, (len(x0), len(ts), 10, 2))


# Dormand and Prince's pair, and its interpolant.
_STAGES, _ERROR, _DENSE = np.r_[RK45.A, np.zeros((1, 5))], RK45.E, RK45.P
_STAGES = np.c_[_STAGES, np.zeros(7)]
_STAGES[6] = RK45.B


@numba.njit(fastmath=True)
def _one_run(start, ts, rtol, atol, out):
    y, ahead, k = start.copy(), np.empty(20), np.empty((7, 20))
    _fill_velocities(y, k[0])
    out[0], t, dt, saved = y, ts[0], ts[1] - ts[0], 1
    while saved < len(ts):
        end = min(t + dt, ts[-1])
        dt = end - t
        for stage in range(1, 7):
            ahead[:] = y
            for m in range(stage):
                for n in range(20):
                    ahead[n] += dt * _STAGES[stage, m] * k[m, n]
            _fill_velocities(ahead, k[stage])
        square = 0.0
        for n in range(20):
            error = 0.0
            for m in range(7):
                error += _ERROR[m] * k[m, n]
            square += (dt * error / (atol + rtol * max(abs(y[n]), abs(ahead[n])))) ** 2 / 20
        if square <= 1:
            while saved < len(ts) and ts[saved] <= end:
                s = (ts[saved] - t) / dt
                out[saved] = y
                for m in range(7):
                    p = _DENSE[m]
                    weight = dt * s * (p[0] + s * (p[1] + s * (p[2] + s * p[3])))
                    for n in range(20):
                        out[saved, n] += weight * k[m, n]
                saved += 1
            t, y[:], k[0] = end, ahead, k[6]
        dt *= min(10.0, max(0.2, 0.9 * (square + 1e-30) ** -0.1))


@numba.njit(parallel=True)
def numba_simulation(x0, ts, rtol, atol):
    """An adaptive Runge-Kutta method wholly in Numba, with the runs shared among the cores."""
    out = np.empty((len(x0), len(ts), 20))
    for run in numba.prange(len(x0)):
        _one_run(x0[run].ravel(), ts, rtol, atol, out[run])
    return out.reshape(len(x0), len(ts), 10, 2)


@numba.njit(parallel=True)
def numba_velocities(xs):
    """At every saved time, as `ipsjax.simulate` gives them."""
    flat = xs.reshape(-1, 20)
    out = np.empty_like(flat)
    for n in numba.prange(len(flat)):
        _fill_velocities(flat[n], out[n])
    return out


def sfi_fit(ts, xs, knots):
    """Forward differences and plain least squares in StochasticForceInference.

    The runs are laid end to end with a masked snapshot between them, which it fits much
    faster than separate data sets. Returns a function, so that the basis is built once.
    """
    import jax.numpy as jnp
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases.pairs import radial_pair_basis

    agents, step = xs.shape[2], knots[1]
    hats = [
        (lambda r, c=c: r * jnp.maximum(0, 1 - abs(r - c) / step) / agents, str(c)) for c in knots
    ]
    basis = radial_pair_basis(hats, dim=1).dispatch_pairs(return_as="basis")

    def fit():
        joined = np.pad(xs, ((0, 0), (0, 1), (0, 0), (0, 0)), "edge").reshape(-1, agents, 1)
        mask = np.tile(np.arange(len(ts) + 1) < len(ts), len(xs))[:, None].repeat(agents, 1)
        inference = OverdampedLangevinInference(
            TrajectoryCollection.from_arrays(X=joined, dt=ts[1], mask=mask)
        )
        inference.compute_diffusion_constant("MSD")
        inference.infer_force_linear(basis, M_mode="Ito", G_mode="rectangle")
        return np.asarray(inference.force_coefficients_full)

    return fit


def jax_md_forces(x, side, cutoff, skin):
    """With a skin the function reuses its list, as in a simulation; without, it searches."""
    import jax
    from jax_md import partition, quantity, smap, space

    displacement, _ = space.periodic(side)
    searcher = partition.neighbor_list(
        displacement, side, cutoff, skin, format=partition.OrderedSparse
    )
    neighbours = searcher.allocate(x)

    def energy(r):
        inverse = jax.numpy.where((r > 0) & (r < cutoff), 1 / jax.numpy.where(r > 0, r, 1), 0)
        return 4 * (inverse**12 - inverse**6)

    force = quantity.force(
        smap.pair_neighbor_list(energy, space.canonicalize_displacement_or_metric(displacement))
    )
    if skin:
        # Checking that the list is still good is left out, which favours jax-md.
        reusing = jax.jit(lambda x, old: force(x, neighbor=old))
        return lambda: reusing(x, neighbours)
    stale = neighbours.set(reference_position=x + side / 4)
    searching = jax.jit(lambda x, old: force(x, neighbor=old.update(x)))
    return lambda: searching(x, stale)
