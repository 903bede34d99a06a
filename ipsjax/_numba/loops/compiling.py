"""How the loops are compiled, and kept on disk between processes."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult

_F = TypeVar("_F", bound=Callable[..., object])

# No other liberty is taken with floating point: NaN means "not seen", and must compare so.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class CheckedCache(FunctionCache):
    """Numba's cache, in which a damaged entry or a full disk costs only time."""

    def _index_key(self, sig: object, codegen: object) -> tuple[object, str]:
        # Numba watches only a loop's own file, and not those of the loops that it calls.
        return super()._index_key(sig, codegen), _digest()

    def load_overload(self, sig: object, target_context: object) -> CompileResult | None:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # Unpickling half a file can raise almost anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can file one's code under the other's argument types.
        wanted = getattr(sig, "args", sig)
        return found if found is not None and found.signature.args == wanted else None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: _F) -> _F:
    """A loop that releases the interpreter's lock. It may not allocate: the caller does."""
    loop = numba.jit(nogil=True, no_cfunc_wrapper=True, _nrt=False, **OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No folder can be written to.
        loop._cache = CheckedCache(function)
    return cast(_F, loop)


def pasted(function: _F) -> _F:
    """A short loop round long ones, pasted into its callers.

    Numba compiles a loop again with each loop above it, so a level less saves seconds.
    """
    return cast(_F, numba.jit(inline="always", **OPTIONS)(function))


def inner(function: _F) -> _F:
    """A loop that only other loops call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_F, numba.jit(**options, **OPTIONS)(function))
