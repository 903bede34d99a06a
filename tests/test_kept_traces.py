"""The command line's cache of traces."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import ipsjax as ips
from ipsjax._runtime import compiling


class Result(NamedTuple):
    value: jax.Array


TRACED = []


@compiling.traced_once(Result)
def combined(kernel, added, taken):
    TRACED.append(kernel)
    return Result(kernel(added) if taken is None else -kernel(taken))


def checked(r):
    return eqx.error_if(r, r < 0, "negative")


def in_a_new_process(*args):
    """A new function, so that JAX has no trace of it."""
    return float(eqx.filter_jit(lambda *a: combined(*a))(*args).value)


def test_a_trace_is_reused_only_for_the_same_call(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_traces", tmp_path)
    double, two, three = ips.Formula("2 * r"), np.array(2.0), np.array(3.0)
    assert [in_a_new_process(double, x, None) for x in (two, three)] == [4, 6]
    assert len(TRACED) == 1
    assert in_a_new_process(double, None, two) == -4
    assert in_a_new_process(ips.Formula("5 * r"), two, None) == 10
    assert [in_a_new_process(lambda r, a=a: a * r, two, None) for a in (7, 8)] == [14, 16]
    assert len(list(tmp_path.iterdir())) == 3

    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert in_a_new_process(double, three, None) == 6
    monkeypatch.setattr(compiling, "_traces", path / "not a folder")
    assert in_a_new_process(double, two, None) == 4


def test_a_trace_with_a_run_time_check_is_run_and_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_traces", tmp_path)
    assert in_a_new_process(checked, np.array(2.0), None) == 2
    assert not any(tmp_path.iterdir())
