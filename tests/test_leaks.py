"""A call that is repeated, as in a stream or a sweep, leaves nothing behind."""

import dataclasses
import gc

import equinox as eqx
import jax
import numpy as np
import pytest

import ipsjax as ips

SYSTEM = ips.System([[ips.PowerLaw(1.0, 0.5, offset=-1.0)]])
TS = np.linspace(0, 1, 12)


def runs(system=SYSTEM):
    return ips.simulate(system, np.random.default_rng(0).normal(size=(8, 5, 2)), TS)


def with_gaps():
    data = runs()
    missing = np.random.default_rng(1).random(data.xs.shape[:-1]) < 0.05
    return ips.Trajectories(TS, np.where(missing[..., None], np.nan, data.xs))


def alive():
    gc.collect()
    modules = sum(issubclass(type(thing), eqx.Module) for thing in gc.get_objects())
    return modules, len(jax.live_arrays())


CALLS = {
    "slicing": lambda: runs()[:4],
    "a cut-off": lambda: runs(ips.System(SYSTEM.kernels, cutoff=2.0)),
    "a fit": lambda: ips.fit(runs().replace(vs=None)),
    "a stream": lambda: ips.fit(lambda: (runs()[m : m + 4] for m in (0, 4))),
    "gaps": lambda: ips.fit(with_gaps()),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")
@pytest.mark.parametrize("name", CALLS)
def test_nothing_outlives_a_call(name):
    CALLS[name]()  # What is compiled is kept.
    modules, arrays = alive()
    for _ in range(3):
        CALLS[name]()
    later = alive()
    assert later[0] <= modules
    assert later[1] <= arrays


def test_a_slice_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        runs()[:4].xs = None
