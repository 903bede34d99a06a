"""What the command line does to start quickly. The library never changes these settings."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jaxlib
from jaxtyping import PyTree

from .atomic import replacing
from .plans import current_plan
from .precision import x64_is_on

_F = TypeVar("_F", bound=Callable[..., Any])

_traces: Path | None = None
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"


def compile_quickly() -> None:
    """Use XLA's older code generator for the CPU, which compiles in two thirds of the time.

    Call it before JAX first computes.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA aborts on a flag that it does not know, so only a tested release is given it.
    if jaxlib.__version__.startswith("0.10.") and "xla_cpu_use_fusion_emitters" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


def keep_compiled_code() -> None:
    """In the user's cache folder, unless JAX's own variable names another, or none.

    Only for a program whose kernels are all ipsjax's own: see `traced_once`.
    """
    global _traces
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR", os.path.join(home, "ipsjax")):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _traces = Path(folder, "traces")
        _drop_damaged_entries(Path(folder))


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles; but it never writes over one.

    The warning names only the function, so all of that function's entries go.
    """
    show = warnings.showwarning

    def on_warning(message: Warning | str, *where: object, **more: object) -> None:
        if (damaged := re.match(_UNREADABLE, str(message))) is None:
            return show(message, *where, **more)  # type: ignore[arg-type]
        for entry in folder.glob(f"{damaged[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = on_warning  # type: ignore[assignment]


@functools.cache
def _installation() -> list[object]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    packages = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "numpy")
    return [path.read_bytes() for path in sources] + [*map(importlib.metadata.version, packages)]


def _name(*call: object) -> str | None:
    """A digest of all that a trace depends on. The pickle is only hashed, never loaded."""
    settings = (
        sorted((key, repr(value)) for key, value in jax.config.values.items()),
        sorted(item for item in os.environ.items() if item[0].startswith("EQX_")),
        (x64_is_on(), jax.default_backend(), current_plan()),
    )
    try:
        return hashlib.sha256(pickle.dumps((_installation(), settings, call))).hexdigest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def traced_once(result: type) -> Callable[[_F], _F]:
    """Keep a function's trace beside the compiled code, once `keep_compiled_code` is called.

    JAX finds compiled code by its trace, so it traces anew in every process, and for a
    solver that takes seconds. The function must be called directly under jit, and close
    over nothing. `result` is the named tuple in what it returns.
    """
    jax.export.register_namedtuple_serialization(
        result, serialized_name=f"ipsjax.{result.__name__}"
    )

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def wrapped(*args: PyTree) -> PyTree:
            if _traces is None:
                return function(*args)
            call = jax.tree.map(lambda x: [repr(jax.typeof(x))] if eqx.is_array(x) else x, args)
            if (name := _name(function.__qualname__, call)) is None:
                return function(*args)
            arrays, rest = eqx.partition(args, eqx.is_array)
            leaves, structure = jax.tree.flatten(arrays)

            @jax.jit
            def flat(*leaves: PyTree) -> PyTree:
                return function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

            try:
                body = _stored(_traces / name, lambda: jax.export.export(flat)(*leaves).serialize())
            except NotImplementedError:
                # A host callback cannot be kept, and a user's `EQX_ON_ERROR` may ask for them.
                return flat(*leaves)
            return jax.export.deserialize(bytearray(body)).call(*leaves)

        return wrapped

    return decorate


def _stored(path: Path, make: Callable[[], bytearray]) -> bytes:
    """What `path` holds, or `make()`. A cache that is damaged or read-only costs only time."""
    with contextlib.suppress(OSError):
        held = path.read_bytes()
        if held[:32] == hashlib.sha256(held[32:]).digest():
            return held[32:]
    body = bytes(make())
    with contextlib.suppress(OSError), replacing(path) as scratch:
        scratch.write_bytes(hashlib.sha256(body).digest() + body)
    return body
