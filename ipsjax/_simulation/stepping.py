"""Steps whose times are known before the run starts."""

import abc
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._runtime.batching import lookup
from .._runtime.precision import AnyArray, like

Time = Float[AnyArray, ""]

# An interval that is a whole number of steps, but for this share of a step, gets no more.
_ROUNDING = 1e-3
# Up to so many values, comparing with each is quicker to compile and to run than a bisection.
_FEW_VALUES = 128


def first_not_below(ordered: Array, values: Array) -> Int[Array, "..."]:
    method = "compare_all" if len(ordered) <= _FEW_VALUES else "scan"
    return jnp.searchsorted(ordered, values, method=method).astype(np.int32)


class Schedule(eqx.Module):
    """Steps from `ts[0]` to `ts[-1]`. Any after those have no length."""

    ts: Float[Array, " L"]

    @abc.abstractmethod
    def count(self) -> Float[Array, ""]:
        """A float, since a tiny step could overflow an integer."""

    @abc.abstractmethod
    def holders(self) -> Int[Array, " L-1"]:
        """The step that holds each saved time but the first."""

    @abc.abstractmethod
    def locate(self, numbers: Int[Array, " *n"]) -> PyTree:
        """Where so many steps lead, in a form that has no derivative."""

    @abc.abstractmethod
    def time(self, place: PyTree) -> Float[Array, " *n"]:
        """The time there, which has one."""

    def times(self, numbers: Int[Array, " *n"]) -> Float[Array, " *n"]:
        return self.time(self.locate(numbers))


class ConstantSteps(Schedule):
    """Those of `diffrax.ConstantStepSize`: `dt0`, and then an even share of the whole span."""

    dt0: Time

    def count(self) -> Float[Array, ""]:
        span, dt0 = jax.lax.stop_gradient((self.ts[-1] - self.ts[0], self.dt0))
        return jnp.maximum(jnp.ceil(span / jnp.nextafter(dt0, like(np.inf, dt0))), 1)

    def holders(self) -> Int[Array, " L-1"]:
        elapsed, count = self.ts[1:] - self.ts[0], self.count()
        later = jnp.clip(jnp.ceil(elapsed / elapsed[-1:] * count) - 1, 1, count - 1)
        return jnp.where(elapsed <= self.dt0, 0, later).astype(np.int32)

    def locate(self, numbers: Int[Array, " *n"]) -> tuple[Array, Array]:
        """Whether it is the end of a first step of `dt0`; and if not, its share of the span."""
        n, count = like(numbers, self.ts), self.count()
        return (n == 1) & (n < count), jnp.where(n < count, n / count, 1)

    def time(self, place: tuple[Array, Array]) -> Float[Array, " *n"]:
        is_first, share = place
        return jnp.where(is_first, self.ts[0] + self.dt0, _between(self.ts[0], self.ts[-1], share))


class EvenSteps(Schedule):
    """Equal steps within each interval of `ts`, so that they land on every saved time.

    A solver interpolates between its steps, and a random path interpolated has too little variance.
    """

    counts: Float[Array, " L-1"]

    @staticmethod
    def no_longer_than(longest: Time, ts: Float[Array, " L"]) -> "EvenSteps":
        counts = jnp.ceil(jax.lax.stop_gradient(jnp.diff(ts) / longest) - _ROUNDING)
        return EvenSteps(ts, jnp.maximum(counts, 1))

    def count(self) -> Float[Array, ""]:
        return self.counts.sum()

    def holders(self) -> Int[Array, " L-1"]:
        return jnp.cumsum(self.counts.astype(np.int32), dtype=np.int32) - 1

    def locate(self, numbers: Int[Array, " *n"]) -> tuple[Array, Array]:
        """The interval, and the share of it."""
        ends = self.holders() + 1
        interval = jnp.minimum(first_not_below(ends, numbers), len(ends) - 1)
        left = like(jnp.maximum(ends[interval] - numbers, 0), self.ts)
        return interval, 1 - left / self.counts[interval]

    def time(self, place: tuple[Array, Array]) -> Float[Array, " *n"]:
        interval, share = place
        return _between(lookup(self.ts, interval), lookup(self.ts, interval + 1), share)


def _between(start: Array, end: Array, share: Float[Array, " *n"]) -> Float[Array, " *n"]:
    return jnp.where(share == 1, end, start + share * (end - start))


class Scheduled(diffrax.AbstractStepSizeController):
    """Has diffrax follow a schedule. Its state is the number of the step that comes next."""

    schedule: Schedule

    def wrap(self, direction: object) -> "Scheduled":
        return self

    def init(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: Time | None,
        args: PyTree,
        func: Callable[..., PyTree],
        error_order: object,
    ) -> tuple[Time, Int[Array, ""]]:
        number = jnp.ones((), np.int32)
        return self.schedule.times(number), number

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: object,
        controller_state: Int[Array, ""],
    ) -> tuple[bool, Time, Time, bool, Int[Array, ""], PyTree]:
        number = controller_state + 1
        return True, t1, self.schedule.times(number), False, number, diffrax.RESULTS.successful
