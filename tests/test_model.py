import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import ipsjax as ips

KERNELS = [
    [lambda r: 1 / (1 + r), None, lambda r: -1 / r],
    [lambda r: r, lambda r: 1 - r**2, lambda r: 0 * r + 2],
    [None, lambda r: r**-2, lambda r: r],
]


@pytest.mark.parametrize("agents", [7, 30])
@pytest.mark.parametrize(
    "options", [{}, {"normalize": False, "box": np.array([2.0, 3, 2]), "cutoff": 0.9}]
)
def test_vector_field_matches_numpy(agents, options):
    rng = np.random.default_rng(0)
    types = rng.permutation([2, *np.arange(agents - 1) % 2])
    x = rng.uniform(0, 2, (agents, 3))
    x[np.flatnonzero(types == 0)[0]] = np.nan
    found = eqx.filter_jit(ips.System(KERNELS, types, **options))(0.0, x)
    assert_allclose(
        found, np.nan_to_num(reference.velocities(KERNELS, types, x, **options)), atol=1e-12
    )


@pytest.mark.parametrize("box", [None, np.array([12.0, 12.0])])
def test_neighbour_search_matches_all_pairs_and_reports_overflow(box):
    rng = np.random.default_rng(1)
    x, types = rng.uniform(0, 12, (500, 2)), rng.integers(0, 2, 500)
    kernels = [[lambda r: 1 - r, lambda r: r], [lambda r: 1 / r, None]]
    system = ips.System(kernels, types, box=box, cutoff=1.0).with_neighbours(x)
    assert system._grid is not None
    call = eqx.filter_jit(system)
    assert_allclose(
        call(0.0, x), reference.velocities(kernels, types, x, box=box, cutoff=1.0), atol=1e-12
    )
    with pytest.raises(Exception, match="overflowed"):
        jax.block_until_ready(call(0.0, x / 6))


@pytest.mark.slow
def test_a_kept_neighbour_list_never_gives_a_wrong_force():
    rng, box = np.random.default_rng(1), np.array([12.0, 12.0])
    x, types = rng.uniform(0, 12, (400, 2)), rng.integers(0, 2, 400)
    kernels = [[lambda r: 1 - r, lambda r: r], [lambda r: 2 + r, None]]
    system = ips.System(kernels, types, box=box, cutoff=1.0).with_neighbours(x, skin=0.4)
    without_first, without_last = x.copy(), x.copy()
    without_first[0] = without_last[-1] = np.nan
    call, renew = jax.jit(lambda x, near: system(0.0, x, near)), jax.jit(system.neighbours)
    near, shake = system.neighbours(without_last), rng.choice([-1, 1], x.shape) / 2**0.5
    for moved, lasts in (
        (without_last + 0.199 * shake + box, True),
        (without_last + 0.3 * shake, False),
        (without_last + without_first - x, True),
        (x, False),
    ):
        exact = reference.velocities(kernels, types, moved, box=box, cutoff=1.0)
        assert_allclose(call(moved, near), np.nan_to_num(exact), atol=1e-12)
        assert np.array_equal(renew(moved, near).x, near.x, equal_nan=True) == lasts


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_splines_match_scipy_and_continue_tamely(degree):
    knots = np.array([0.5, 0.6, 1.0, 1.1, 2.0, 3.0])
    basis = ips.BSpline(degree, knots=knots)
    coefficients = np.random.default_rng(0).normal(size=basis.size)
    kernel, spline = (
        ips.BasisKernel(basis, coefficients),
        BSpline(np.pad(knots, degree, "edge"), coefficients, degree),
    )
    r = np.linspace(0.5, 3, 37)
    assert_allclose(kernel(r), spline(r), atol=1e-13)
    assert_allclose(kernel(np.array([0.0, 30.0])), [spline(0.5), spline(3.0) / 10])


def test_presets_have_the_papers_kernels():
    opinion = ips.presets.opinion().system.kernels[0][0]
    assert_allclose(
        opinion(np.array([0.3, 0.5**0.5, 0.8, 1, 2])), [0.4, 0.7, 1, 0.5, 0], atol=1e-12
    )
    flight = ips.presets.predator_swarm().system.kernels[0][1]
    # −2 / r² meets a·exp(−br) at 1 with b = 2.
    assert_allclose(flight(np.array([0.0, 0.5, 2])), [-2 * np.e**2, -2 * np.e, -0.5])
    alpha = ips.presets.lennard_jones().system.kernels[0][0]
    assert_allclose(alpha(np.array([0.8, 1.6])), [0, 40 / 3 * (0.5 - 0.5**4) / 1.6**2], atol=1e-12)
    slopes = jax.vmap(jax.grad(alpha))(0.68 + jnp.array([-1e-9, 1e-9]))
    assert_allclose(slopes[0], slopes[1], rtol=1e-6)


def test_prey_start_uniformly_in_area():
    x0 = ips.presets.predator_swarm(prey=36, predators=4).sample(jax.random.key(0), 500)
    squares = np.sum(np.asarray(x0) ** 2, -1)
    assert_allclose([squares[:, :36].mean(), squares[:, 36:].mean()], [0.125, 0.82], rtol=0.02)


def test_formula():
    r = np.array([0.5, 1.5])
    assert_allclose(ips.Formula("u = 1/r; where(0 < r < 1, u**2, -exp(r))")(r), [4, -np.exp(1.5)])
    for text in (
        "__import__('os').getcwd()",
        "r.real",
        "r^2",
        "x",
        "",
        "sin(r, r, r)",
        "9**9**9**9",
    ):
        with pytest.raises(ValueError, match="Cannot read the formula"):
            ips.Formula(text)


XS = np.zeros((2, 3, 4, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ips.Trajectories([0, 1], XS), r"`ts` must have shape \(3,\)"),
        (lambda: ips.Trajectories([0, 2, 1], XS), "strictly increasing, got 2.0 then 1.0"),
        (lambda: ips.Trajectories([0, 1, 2], XS + np.inf), "`xs` must be finite"),
        (lambda: ips.Trajectories([0, 1, 2], XS, vs=XS[:1]), "`vs` must have the shape"),
        (lambda: ips.Trajectories([0, 1, 2], XS, types=[0, 1]), "each of the 4 agents"),
        (lambda: ips.System([[abs]], [0, 1]), "`types` must be numbers from 0 to 0"),
        (lambda: ips.System([[abs, abs]]), "square table"),
        (lambda: ips.System([[abs]], box=[2, 2], cutoff=1.1), "at most half"),
        (lambda: ips.System([[abs]], box=[[2, 1], [4, 2]]), "independent"),
        (lambda: ips.SecondOrderSystem([[abs]], diffusion=-1), "must be 0 or more"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, ipsjax; ipsjax.fit, ipsjax.simulate, ipsjax.refine, ipsjax.save; import jax; "
        "assert not {'matplotlib', 'pandas'} & set(sys.modules) and not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
