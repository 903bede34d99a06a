"""ipsjax's side of each race. It uses only what the first release exports, and so runs on that."""

import os
import sys

import numpy as np
from timing import race

# isort: split
from common import PRESETS, runs_of

import ipsjax as ips

LJ = PRESETS["Lennard-Jones"]
# The melt of LAMMPS's own benchmark: a face-centred lattice at density 0.8442 and temperature 1.44.
SIDE = 10 * (4 / 0.8442) ** (1 / 3)


def inputs():
    import jax

    rng = np.random.default_rng(0)
    np.save("crowd.npy", rng.uniform(size=(2, 1000, 100, 2)))
    data = runs_of(LJ, 256, 0)
    np.save("mixture.npy", [data.xs, data.vs])
    np.save("starts.npy", LJ.sample(jax.random.key(0), 1024))
    np.save("times.npy", LJ.ts)
    corners = np.indices((10,) * 3).reshape(3, -1).T[:, None]
    x = (corners + np.r_[np.zeros((1, 3)), (1 - np.eye(3)) / 2]).reshape(-1, 3) * SIDE / 10
    v = 1.44**0.5 * rng.normal(size=x.shape)
    np.save("melt.npy", [x, v])
    with open("melt.data", "w") as file:
        box = "".join(f"0 {SIDE!r} {axis}lo {axis}hi\n" for axis in "xyz")
        file.write(f"melt\n\n{len(x)} atoms\n1 atom types\n{box}\nAtoms\n\n")
        numbers = 1 + np.arange(len(x))
        np.savetxt(file, np.c_[numbers, np.ones(len(x)), x], "%.17g")
        file.write("\nVelocities\n\n")
        np.savetxt(file, np.c_[numbers, v], "%.17g")
    strengths = rng.uniform(0.5, 2, (8, 8))
    kernels = [[ips.PowerLaw(a, 0.5, offset=-1.0) for a in row] for row in strengths]
    system = ips.System(kernels, np.arange(48) // 6)
    paths = ips.simulate(system, rng.normal(size=(16, 48, 2)), np.linspace(0, 0.1, 30))
    np.savez("types.npz", ts=paths.ts, xs=paths.xs, strengths=strengths)


def crowd():
    xs, vs = np.load("crowd.npy")
    data, basis = ips.Trajectories(np.arange(len(xs)), xs, vs=vs), ips.BSpline(3, 96, 1.42)
    race([lambda: ips.normal_equations(data, basis)], 20, lambda found: found.matrix())


def mixture():
    xs, vs = np.load("mixture.npy")
    data = ips.Trajectories(LJ.ts, xs, vs=vs, types=LJ.system.types)
    basis = ips.PiecewisePolynomial(1, 646, 10.0)
    race([lambda: ips.normal_equations(data, basis)], 20, lambda found: found.matrix()[::9])


def runs():
    x0 = np.load("starts.npy")
    race([lambda: np.asarray(ips.simulate(LJ.system, x0, LJ.ts, rtol=1e-5, atol=1e-6).xs)], 20)


def melt():
    import diffrax

    x, v = np.load("melt.npy")
    kernel = ips.LennardJones(1.0, 2 ** (1 / 6))
    system = ips.SecondOrderSystem([[kernel]], normalize=False, box=[SIDE] * 3, cutoff=2.5)
    # There is no force on a lattice, so these are the very steps of LAMMPS's velocity Verlet.
    steps = {"solver": diffrax.SemiImplicitEuler(), "dt0": 0.005}
    race([lambda: np.asarray(ips.simulate(system, x, [0, 2.5], v0=v, **steps).xs)[0, -1]], 5)


def recording(path):
    data = ips.read(path)
    race([lambda: ips.fit(data)], 8, lambda fit: fit.r2)


def types():
    found = np.load("types.npz")
    data = ips.Trajectories(found["ts"], found["xs"], types=np.arange(48) // 6)
    r = np.linspace(0.5, 2.5, 50)

    def error(fit):
        learned = np.array([[kernel(r) for kernel in row] for row in fit.system.kernels])
        true = found["strengths"][..., None] * r**0.5 - 1
        return np.linalg.norm(learned - true) / np.linalg.norm(true)

    race([lambda: ips.fit(data)], 1, error)


if __name__ == "__main__":
    assert ips.__file__.startswith(os.environ.get("RELEASE_FOLDER", ""))
    globals()[sys.argv[1]](*sys.argv[2:])
