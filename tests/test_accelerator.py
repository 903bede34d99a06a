"""The accelerator's plan, run on a CPU: its answers, padding, scratch memory and transfers."""

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from transfers import counting_transfers

import ipsjax as ips
from ipsjax._learning import tallies
from ipsjax._learning.assembly import driver
from ipsjax._runtime.plans import ACCELERATOR, CPU, current_plan, using_plan

DATA = reference.cloud(16, 11)
FUNCTIONS = [lambda r: 1 / (1 + r**2), lambda r: np.e ** (-2 * r)]
BASIS = ips.FunctionBasis(FUNCTIONS)


def test_the_plan_is_chosen_by_name(monkeypatch):
    assert current_plan() == CPU
    monkeypatch.setenv("IPSJAX_PLAN", "accelerator")
    assert current_plan() == ACCELERATOR
    monkeypatch.setenv("IPSJAX_PLAN", "gpu")
    with pytest.raises(ValueError, match="'cpu', 'jax' or 'accelerator'"):
        current_plan()


def test_a_simulation_stays_on_the_device():
    with counting_transfers() as read:
        paths = ips.simulate(reference.SMOOTH, DATA.xs[:7, 0], DATA.ts, rtol=1e-9, batch_size=2)
    assert_allclose(paths.xs, DATA.xs[:7], atol=1e-6)
    # The runs' status, and four checks of the results. None is fetched for each of the four slabs.
    assert sorted(array.size for array in read.values()) == [1, 1, 1, 1, 7]


def test_a_fit_pads_little_and_reads_each_sum_once(monkeypatch):
    sizes = []

    def noting(pad):
        def padded(tree, length, fill):
            sizes.append((len(jax.tree.leaves(tree)[0]), length))
            return pad(tree, length, fill)

        return padded

    for module in (driver, tallies):
        monkeypatch.setattr(module, "pad", noting(module.pad))
    with counting_transfers() as read:
        fit = ips.fit(DATA, basis=BASIS, validate=True)
    assert_allclose(fit.system.kernels[0][0].coefficients, [1.5, -2], rtol=1e-8)
    assert len(sizes) > 16
    assert all(padded < 2 * snapshots for snapshots, padded in sizes)
    # The 17 folds alone have six sums each.
    assert len(read) < 32


@pytest.mark.parametrize(("runs", "most"), [(16, 2e7), (4096, 2.2e9)])
def test_scratch_memory_follows_the_data_up_to_the_budget(runs, most):
    def sums(xs):
        return ips.normal_equations(
            ips.Trajectories(np.arange(51), xs, vs=xs), ips.BSpline(3, 96, 8)
        )

    with using_plan(ACCELERATOR):
        compiled = jax.jit(sums).lower(jax.ShapeDtypeStruct((runs, 51, 10, 1), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < most


@pytest.mark.slow
def test_a_refinement_reads_only_its_losses_and_gradients():
    start = ips.System([[ips.BasisKernel(BASIS, [1.2, -1.5])]])
    with counting_transfers() as read:
        refined = ips.refine(start, DATA[:4], steps=6, holdout=0)
    assert_allclose(refined.system.kernels[0][0].coefficients, [1.5, -2], rtol=1e-2)
    # All but a constant that compiling reads have a row for each of the 40 windows. So there is
    # no padding, and the line search's scalars never left the host.
    assert sum(array.shape[:1] != (40,) for array in read.values()) <= 1
