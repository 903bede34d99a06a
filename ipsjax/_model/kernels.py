"""Interaction kernels r ↦ φ(r), and how any callable is evaluated as one."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._runtime import checks
from .._runtime.fingerprints import Probe, Shape
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import AnyArray, as_float, in_double, is_numpy_double, like
from .._runtime.static import Static, filter_jit

Kernel = Callable[[Float[AnyArray, ""]], Float[AnyArray, ""]]


class AbstractKernel(eqx.Module):
    """A kernel that takes arrays of any shape and follows their dtype.

    A NumPy float64 argument is evaluated in float64 even with x64 off.
    """

    positive: ClassVar[tuple[str, ...]] = ()
    """The fields that `refine` keeps positive."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The fields that `refine` never trains."""
    regular: ClassVar[bool] = False
    """Whether value and gradient are finite at r = 0, so that it needs no guard."""

    @abc.abstractmethod
    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        """φ at each distance. A subclass writes this, and is then called as `kernel(r)`."""

    def _probes(self, shapes: Sequence[Shape]) -> list[Probe]:
        return [(lambda kernel, r: kernel.evaluate(r), (self, np.ones(1)))]

    def __call__(
        self, r: Float[ArrayLike, " *n"], *others: Float[ArrayLike, " *n"]
    ) -> Float[AnyArray, " *n"]:
        if is_numpy_double(r):
            return in_double(_evaluate)(self, as_float(r), *map(as_float, others))
        return _evaluate(self, jnp.asarray(as_float(r)), *map(as_float, others))


@on_any_mesh
@filter_jit
def _evaluate(kernel: AbstractKernel, r: Array, *others: Array) -> Array:
    return kernel.evaluate(*jnp.broadcast_arrays(r, *(like(other, r) for other in others)))


def elementwise(kernel: Kernel, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
    """Apply a kernel, whether it was written for scalars or for arrays."""
    if isinstance(kernel, AbstractKernel):
        return kernel.evaluate(r)
    try:
        values = jax.vmap(lambda s: like(kernel(s), r).reshape(()))(r.ravel())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"A kernel must be written with `jax.numpy` (`jnp.exp`, and `jnp.where` in "
            f"place of `if`); {kernel!r} cannot be traced."
        ) from error
    except (IndexError, TypeError, ValueError):
        values = like(kernel(r.ravel()), r)
        if values.size != r.size:
            raise ValueError(
                f"A kernel must give one number for each distance; {kernel!r} gave "
                f"shape {values.shape} for {r.size}."
            ) from None
    return values.reshape(r.shape)


def guarded(
    kernel: Kernel, r: Float[Array, " *n"], farthest: Float[Array, ""] | None = None
) -> Float[Array, " *n"]:
    """A kernel's values, safe at r = 0: there it is φ(0) if that is finite, else 0.

    Coincident agents exert no force, but the force's derivative in position is φ(0).
    """
    if isinstance(kernel, AbstractKernel) and kernel.regular:
        return kernel.evaluate(r)
    zero = r == 0
    # Any real distance will do as a stand-in, and a constant would depend on units.
    farthest = jax.lax.stop_gradient(r.max() if farthest is None else farthest)
    values = elementwise(kernel, jnp.where(zero, jnp.where(farthest > 0, farthest, 1), r))
    at_zero = jax.lax.stop_gradient(elementwise(kernel, jnp.zeros((), r.dtype)))
    return jnp.where(zero, jnp.where(jnp.isfinite(at_zero), at_zero, 0), values)


def _exponent(name: str, value: float) -> float:
    # Whole exponents compile to a few multiplications instead of a call to pow.
    number = checks.positive(name, value)
    return int(number) if number.is_integer() else number


class LennardJones(AbstractKernel):
    """φ(r) = pqε / (p − q) · ((r_m / r)^q − (r_m / r)^p) / r².

    The potential has its minimum, −ε, at r_m. The exponents are not trained.
    """

    positive: ClassVar[tuple[str, ...]] = ("epsilon", "r_m")
    epsilon: Float[AnyArray, ""]
    r_m: Float[AnyArray, ""]
    p: float = eqx.field(static=True)
    q: float = eqx.field(static=True)

    def __init__(
        self,
        epsilon: Float[ArrayLike, ""],
        r_m: Float[ArrayLike, ""],
        *,
        p: float = 12,
        q: float = 6,
    ) -> None:
        self.epsilon = checks.positive_leaf("epsilon", epsilon)
        self.r_m = checks.positive_leaf("r_m", r_m)
        self.p, self.q = _exponent("p", p), _exponent("q", q)
        if self.p <= self.q:
            raise ValueError(f"`p` must exceed `q`, got p={p} and q={q}.")

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        inverse = 1 / r
        u = like(self.r_m, r) * inverse
        depth = self.p * self.q / (self.p - self.q) * like(self.epsilon, r)
        return depth * (u**self.q - u**self.p) * inverse**2


class Morse(AbstractKernel):
    """φ(r) = U′(r) / r for the potential U(r) = depth · (1 − exp(−(r − r_m) / width))²."""

    positive: ClassVar[tuple[str, ...]] = ("depth", "r_m", "width")
    depth: Float[AnyArray, ""]
    r_m: Float[AnyArray, ""]
    width: Float[AnyArray, ""]

    def __init__(
        self, depth: Float[ArrayLike, ""], r_m: Float[ArrayLike, ""], width: Float[ArrayLike, ""]
    ) -> None:
        self.depth = checks.positive_leaf("depth", depth)
        self.r_m = checks.positive_leaf("r_m", r_m)
        self.width = checks.positive_leaf("width", width)

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        width = like(self.width, r)
        decay = jnp.exp((like(self.r_m, r) - r) / width)
        return 2 * like(self.depth, r) / width * decay * (1 - decay) / r


class PowerLaw(AbstractKernel):
    """φ(r) = offset + coefficient · r^exponent. An `offset` of `None` is a fixed 0."""

    coefficient: Float[AnyArray, ""]
    exponent: Float[AnyArray, ""]
    offset: Float[AnyArray, ""] | None

    def __init__(
        self,
        coefficient: Float[ArrayLike, ""],
        exponent: Float[ArrayLike, ""],
        *,
        offset: Float[ArrayLike, ""] | None = None,
    ) -> None:
        self.coefficient = checks.float_array("coefficient", coefficient)
        self.exponent = checks.float_array("exponent", exponent)
        self.offset = None if offset is None else checks.float_array("offset", offset)

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        value = like(self.coefficient, r) * r ** like(self.exponent, r)
        return value if self.offset is None else value + like(self.offset, r)


class Truncated(AbstractKernel):
    """`kernel` above `radius`; below it a · exp(−b r^power), matching value and slope.

    The kernel must not vanish at `radius`, which is not trained.
    """

    regular: ClassVar[bool] = True
    kernel: Kernel
    radius: float = eqx.field(static=True)
    power: float = eqx.field(static=True)

    def __init__(self, kernel: Kernel, radius: float, *, power: float = 1) -> None:
        self.kernel = kernel
        self.radius = checks.positive("radius", radius)
        self.power = _exponent("power", power)

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        radius = jnp.asarray(self.radius, r.dtype)
        # With the radius as its tangent, the jvp gives r φ′(r).
        value, slope = jax.jvp(lambda s: elementwise(self.kernel, s), (radius,), (radius,))
        inside = r < radius
        u = jnp.where(inside, r, radius) * (1 / self.radius)
        core = value * jnp.exp(slope / (value * self.power) * (u**self.power - 1))
        outside = elementwise(self.kernel, jnp.where(inside, radius, r))
        return jnp.where(inside, core, outside)


class Tabulated(AbstractKernel):
    """Linear interpolation of `values`, evenly spaced from `r_min` to `r_max`.

    Constant beyond both ends.
    """

    regular: ClassVar[bool] = True
    fixed: ClassVar[tuple[str, ...]] = ("_r_min", "_r_max")
    values: Float[AnyArray, " n"]
    _r_min: Static[Float[AnyArray, ""]] = eqx.field(converter=Static)
    _r_max: Static[Float[AnyArray, ""]] = eqx.field(converter=Static)

    def __init__(
        self,
        values: Float[ArrayLike, " n"] | Sequence[float],
        r_min: Float[ArrayLike, ""],
        r_max: Float[ArrayLike, ""],
    ) -> None:
        self.values = checks.float_array("values", values)
        self._r_min = low = as_float(r_min)
        self._r_max = high = checks.positive_leaf("r_max", r_max)
        if self.values.ndim != 1 or len(self.values) < 2:
            raise ValueError(f"`values` must have shape (n,) with n ≥ 2, got {self.values.shape}.")
        if isinstance(high - low, np.generic) and high <= low:
            raise ValueError(f"`r_max` must exceed `r_min`, got {r_max} and {r_min}.")

    @property
    def r_min(self) -> Float[AnyArray, ""]:
        return self._r_min.value

    @property
    def r_max(self) -> Float[AnyArray, ""]:
        return self._r_max.value

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        low, high = jax.lax.stop_gradient((like(self.r_min, r), like(self.r_max, r)))
        values, last = like(self.values, r), len(self.values) - 1
        place = jnp.clip((r - low) * (last / (high - low)), 0, last)
        cell = jnp.minimum(place.astype(np.int32), last - 1)
        return values[cell] + (place - like(cell, r)) * (values[cell + 1] - values[cell])


class NeuralKernel(AbstractKernel):
    """φ(r) = scale · MLP(s), with s = 2 · tanh(r / length) − 1.

    The input is bounded, so the kernel is finite everywhere and levels off beyond a
    few `length`. It starts at zero.

    Args:
        length: A typical distance between agents.
        scale: A typical size of φ.
        width: Units in each hidden layer.
        depth: Hidden layers.
        key: Seeds the hidden weights.
    """

    regular: ClassVar[bool] = True
    weights: tuple[Float[AnyArray, "out in"], ...]
    biases: tuple[Float[AnyArray, " out"], ...]
    length: float = eqx.field(static=True)
    scale: float = eqx.field(static=True)

    def __init__(
        self,
        *,
        key: Array,
        length: float = 1.0,
        scale: float = 1.0,
        width: int = 16,
        depth: int = 2,
    ) -> None:
        self.length = checks.positive("length", length)
        self.scale = checks.positive("scale", scale)
        width = checks.whole_number("width", width)
        fans = [1] + [width] * (checks.whole_number("depth", depth) - 1)
        keys = jax.random.split(key, (depth, 2))
        weights = [
            jax.random.normal(k, (width, fan)) * (3.0 if fan == 1 else fan**-0.5)
            for k, fan in zip(keys[:, 0], fans, strict=True)
        ]
        biases = [jax.random.normal(k, (width,)) for k in keys[:, 1]]
        self.weights = (*weights, jnp.zeros((1, width)))
        self.biases = (*biases, jnp.zeros(1))

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        h = 2 * jnp.tanh(r.reshape(-1, 1) / self.length) - 1
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            h = (jnp.tanh(h) if layer else h) @ like(weight, r).T + like(bias, r)[None]
        return self.scale * h.reshape(r.shape)
