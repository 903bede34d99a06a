"""What the command line does to start quickly. The library never changes these settings."""

import contextlib
import os
import re
import warnings
from pathlib import Path

import jax
import jaxlib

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
    """In the user's cache folder, unless JAX's own variable names another, or none."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR", os.path.join(home, "ipsjax")):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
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
