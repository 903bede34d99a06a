"""What ipsjax may not do to the process that imports it, and users' code that changes."""

import subprocess
import sys

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipsjax as ips

X0 = np.array([[0.0], [1.0]])
SETTINGS = {"strength": 1.0, "table": np.ones(2)}

FIRST_USE = """
import jax, jax.numpy as jnp
traces, before = [], dict(jax.config.values)
mine = jax.jit(lambda a: traces.append(1) or a + 1)
mine(1.0)
import ipsjax as ips
exports = [getattr(ips, name) for name in ips.__all__]
ips.System([[jnp.cos]])(0.0, jnp.eye(2))
mine(1.0)
assert traces == [1], traces
assert {name: jax.config.values[name] for name in before} == before
"""


@pytest.mark.slow
def test_the_first_use_changes_no_setting_and_no_key_of_a_cache():
    subprocess.run([sys.executable, "-c", FIRST_USE], check=True)


def strength():
    return SETTINGS["strength"]


class Kernel(ips.AbstractKernel):
    def evaluate(self, r):
        return strength() + 0 * r


class Pull(ips.AbstractPairTerm):
    def push(self, pair):
        return pair.distance, strength() * pair.offset


class Weight(ips.AbstractWeight):
    def __call__(self, pair):
        return strength()


class Own(ips.System):
    def __call__(self, t, x, args=None):
        return strength() * (x[::-1] - x)


def one(r):
    return 1.0


LAWS = {
    "function": ips.System([[lambda r: strength()]], normalize=False),
    "array changed in place": ips.System([[lambda r: jnp.sum(SETTINGS["table"] + 0 * r[None])]]),
    "kernel": ips.System([[Kernel()]], normalize=False),
    "field": ips.System([[None]], field=lambda t, x: strength() * (1 - 2 * x)),
    "term": ips.System([[None]], terms=[Pull(function=one)], normalize=False),
    "a term's function": ips.System([[None]], terms=[Pull(function=lambda r: 2.0)]),
    "weight": ips.System([[one]], weights=[Weight()], normalize=False),
    "own call": Own([[None]]),
}


def strengths(monkeypatch):
    monkeypatch.setitem(SETTINGS, "table", np.ones(2))
    for value in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "strength", value)
        SETTINGS["table"][:] = value
        yield value


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_law_follows_a_variable_that_has_changed(name, monkeypatch, compilations):
    def moves():
        options = {"solver": diffrax.Euler(), "dt0": 0.125, "max_steps": 1}
        runs = [ips.simulate(LAWS[name], x, [0, 0.125], **options) for x in (X0, np.float32(X0))]
        return [[run.vs[0, 0, 0, 0], 8 * run.xs[0, 1, 0, 0]] for run in runs]

    for value in strengths(monkeypatch):
        assert_allclose(moves(), value)
    compilations.clear()
    moves()
    assert not compilations


def test_so_do_bases_losses_errors_and_a_kernels_own_call(monkeypatch):
    data = ips.Trajectories([0, 0.1], np.stack([X0, X0]), vs=np.stack([1 - 2 * X0] * 2))
    basis, known = ips.FunctionBasis([lambda r: strength()]), ips.Truncated(Kernel(), 0.1)
    law, truth = LAWS["function"], ips.System([[lambda r: 4.0]], normalize=False)
    for value in strengths(monkeypatch):
        assert ips.normal_equations(data, basis).vector() == pytest.approx(value / 2)
        assert known(1.0) == value
        assert ips.kernel_error(law, truth, data) == pytest.approx(1 - value / 4)
        loss = ips.trajectory_loss(law, data, solver=diffrax.Euler())
        assert loss == pytest.approx((value / 10) ** 2)


class FiveMasses(ips.System):
    def __call__(self, t, x, args=None):
        return strength() / np.arange(1, 6)[:, None] + 0 * x


@pytest.mark.parametrize(
    "law",
    [FiveMasses([[None]]), ips.System([[None]], field=lambda *at: strength() * np.eye(4) @ at[1])],
    ids=["five agents", "four dimensions"],
)
def test_so_does_code_that_takes_only_one_shape(law, monkeypatch):
    for value in strengths(monkeypatch):
        assert (
            ips.simulate(law, np.ones((5, 4)), [0, 0.1], solver=diffrax.Euler()).vs[0, 0, 0, 0]
            == value
        )
