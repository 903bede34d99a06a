"""Each pure function under JAX's transforms, nested in either order, against finite differences.

A case is a function from one number to one number, and so is each transform of it.
"""

import functools
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import ipsjax as ips

RNG = np.random.default_rng(0)
X0, V0 = RNG.normal(size=(2, 3, 3, 2))
TS = np.array([0, 0.2, 0.5])
CROWD = RNG.uniform(0, 12, (256, 2))
KEY = jax.random.key(0)
FACTORS = np.array([1, 1.1])
BASIS = ips.BSpline(3, 2, 6.0)


def law(a, order=1, **options):
    def kernel(r):
        return a * jnp.exp(-r * r / 2)

    if order == 1:
        return ips.System([[kernel]], **options)
    return ips.SecondOrderSystem([[kernel]], alignment=[[kernel]], **options)


def simulated(a, adjoint, order=1, diffusion=None, **options):
    """The number moves the law, the starts and the times."""
    system = law(a, order, diffusion=diffusion and a * diffusion)
    start = a * X0 if order == 1 else (X0, a * V0)
    ts = TS if diffusion else a * TS
    paths = ips.simulate(system, start, ts, key=KEY, adjoint=adjoint, **options)
    return sum(jnp.sum(jnp.sin(part)) for part in jax.tree.leaves((paths.xs, paths.vs)))


def made_up(a, order):
    xs = X0[:, None] + a * V0[:, None] * np.sin(TS)[None, :, None, None]
    rates = {"vs": jnp.cos(xs), "accs": jnp.sin(xs) if order == 2 else None}
    return ips.Trajectories(TS, xs, **rates)


def loss(a, adjoint, order):
    options = {"rtol": 1e-8, "adjoint": adjoint, "max_steps": 32}
    return ips.trajectory_loss(law(a, order), made_up(a, order), **options)


def learned(a, adjoint, order):
    exact = made_up(a, order)
    data = ips.multiplicative_noise(ips.additive_noise(exact, a / 50, KEY), a / 50, KEY)
    equations = ips.normal_equations(data, BASIS, order=order)
    estimate = (a * equations + equations).solve(penalty=a / 100)
    return ips.kernel_error(estimate, law(a, order), data) + ips.trajectory_error(data, exact)


def coercivity(a, adjoint):
    return ips.coercivity(made_up(a, 1), ips.BSpline(1, 1, 6.0))[0]


def listed(a, adjoint):
    """Both kinds of neighbour list. The agents outrun the skin, so that lists are renewed."""
    kernels = [[lambda r: -a * jnp.maximum(1 - r, 0) ** 3]]
    options = {"cutoff": 1.0, "normalize": False}
    system = ips.System(kernels, **options).with_neighbours(CROWD, skin=0.05)
    paths = ips.simulate(system, CROWD, TS, solver=diffrax.Euler(), dt0=0.1, adjoint=adjoint)
    basis = ips.FunctionBasis([lambda r: (1 - r) ** 3])
    return ips.normal_equations(paths, basis, max_neighbours=24, **options).vector()[0]


def on_a_mesh(a, adjoint):
    mesh = jax.make_mesh((3,), ("runs",), (jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("runs")), out_specs=P())
    def total(a, x0):
        paths = ips.simulate(law(a), x0, TS, solver=diffrax.Euler(), dt0=0.1, adjoint=adjoint)
        return jax.lax.psum(jnp.sum(paths.xs**2), "runs")

    return total(a, X0)


FIXED = {"solver": diffrax.Heun(), "stepsize_controller": diffrax.ConstantStepSize(), "dt0": 0.11}
CASES = {
    "thermal": functools.partial(simulated, diffusion=0.1, dt0=0.1, max_steps=8),
    "thermal, second order": functools.partial(simulated, order=2, diffusion=0.1),
    "fixed steps, second order": functools.partial(simulated, order=2, **FIXED),
    "adaptive": functools.partial(simulated, rtol=1e-9, max_steps=64),
    "loss, second order": functools.partial(loss, order=2),
    "learned": functools.partial(learned, order=1),
    "learned, second order": functools.partial(learned, order=2),
    "coercivity": coercivity,
    "neighbour lists": listed,
    "on a mesh": on_a_mesh,
}
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda a: jax.vmap(f)(a * FACTORS).sum(),
    "scan": lambda f: lambda a: jax.lax.scan(lambda s, b: (s + f(b), None), 0 * a, a * FACTORS)[0],
    "checkpoint": jax.checkpoint,
    "grad": jax.grad,
    "jvp": lambda f: lambda a: jax.jvp(f, (a,), (jnp.ones_like(a),))[1],
}
DERIVATIVES = {"grad", "jvp"}


def by_hand(name, f):
    if name in DERIVATIVES:
        return lambda a: (f(a + 1e-4) - f(a - 1e-4)) / 2e-4
    return (lambda a: sum(map(f, a * FACTORS))) if name in ("vmap", "scan") else f


@functools.cache
def plain(case):
    compiled = jax.jit(functools.partial(CASES[case], adjoint=diffrax.ForwardMode()))
    return lambda a: float(compiled(np.float64(a)))


def check(case, names):
    """`names` go from the innermost outward."""
    taken = [name for name in names if name in DERIVATIVES]
    adjoint = diffrax.ForwardMode() if "jvp" in taken else None
    adjoint = diffrax.DirectAdjoint() if len(taken) > 1 else adjoint
    found, wanted = functools.partial(CASES[case], adjoint=adjoint), plain(case)
    for name in names:
        found, wanted = TRANSFORMS[name](found), by_hand(name, wanted)
    assert jax.jit(found)(1.03) == pytest.approx(wanted(1.03), rel=2e-4)


def chains(derivative):
    """Between them, these two put each transform both inside and outside each other one."""
    chain = ["jit", "vmap", derivative, "scan", "checkpoint"]
    return chain, chain[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("names", [*chains("grad"), *chains("jvp")], ids="-".join)
@pytest.mark.parametrize("case", CASES)
def test_every_transform_inside_and_outside_every_other(case, names):
    check(case, names)


@pytest.mark.slow
@pytest.mark.parametrize("names", [("grad", "jvp"), ("jvp", "grad")], ids="-".join)
@pytest.mark.parametrize("case", ["thermal", "learned"])
def test_second_derivatives(case, names):
    check(case, names)


PAIRS = [pair for pair in itertools.product(TRANSFORMS, repeat=2) if not {*pair} <= DERIVATIVES]


@pytest.mark.slow
@pytest.mark.parametrize("names", [pair for pair in PAIRS if "jit" not in pair], ids="-".join)
def test_each_pair_with_nothing_between(names):
    check("thermal", names)
