"""Argument checks. Each message names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Collection
from types import UnionType
from typing import Any

import jax
import numpy as np

from .precision import AnyArray, as_float, is_traced
from .transfers import where_it_is


def whole_number(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        bounds = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"`{name}` must be a whole number {bounds}, got {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        if isinstance(value, jax.core.Tracer):
            raise ValueError(f"`{name}` must be concrete, got a traced array. Close over it.")
        kind = "a finite number, 0 or more" if or_zero else "a positive, finite number"
        raise ValueError(f"`{name}` must be {kind}, got {value!r}.")
    return number


def positive_leaf(name: str, value: object) -> AnyArray:
    """A positive scalar as an array leaf. A tracer has no value to check."""
    if not is_traced(value):
        positive(name, value)
    return as_float(value)


def scalar(name: str, value: object) -> AnyArray:
    """One number, 0 or more, as an array. A tracer has only its shape checked."""
    if not is_traced(value):
        return np.asarray(positive(name, value, or_zero=True))
    if (number := as_float(value)).ndim:
        raise ValueError(f"`{name}` must be one number, got shape {number.shape}. Use `jax.vmap`.")
    return number


def one_of(name: str, value: object, options: Collection[object]) -> None:
    if value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be one of {listed}, got {value!r}.")


def instance(
    name: str, value: object, kind: type | UnionType | tuple[type, ...], expected: str
) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {expected}, got {type(value).__name__}.")


def float_array(name: str, value: object) -> AnyArray:
    """`value` as an array of real numbers in which NaN is allowed and ±inf is not."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = as_float(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of real numbers, got "
            f"{type(value).__name__} ({error}). Pad runs of unequal length with NaN."
        ) from None
    if not is_traced(array) and _has_infinity(array):
        index = tuple(np.argwhere(np.isinf(np.asarray(array)))[0].tolist())
        raise ValueError(
            f"`{name}` must be finite, or NaN where nothing was seen; got an infinite "
            f"value at index {index}."
        )
    return array


def _has_infinity(array: AnyArray) -> bool:
    values = where_it_is(array)
    with jax.ensure_compile_time_eval():
        return bool(values.__array_namespace__().isinf(values).any())


def increasing_times(ts: AnyArray) -> None:
    """Check times of shape (L,) or (M, L). NaN may pad the end of a run."""
    if is_traced(ts):
        return
    table = np.atleast_2d(np.asarray(ts))
    later = table[:, 1:]
    bad = ~(later > table[:, :-1]) & ~np.isnan(later)
    if bad.any():
        run, step = np.argwhere(bad)[0]
        where = f" of run {run}" if ts.ndim == 2 else ""
        raise ValueError(
            f"`ts` must be strictly increasing, got {table[run, step]} then "
            f"{table[run, step + 1]} at index {step + 1}{where}."
        )
