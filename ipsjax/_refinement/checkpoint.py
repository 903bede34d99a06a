"""Saving a refinement's state, to resume it."""

import hashlib
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._runtime.atomic import replacing
from .descent import State

VERSION = 1


def fingerprint(*parts: Any) -> str:
    """Of the arrays and numbers that define a refinement."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float):
            digest.update(np.ascontiguousarray(leaf, float).data)
    return digest.hexdigest()


def write(path: Path, identity: str, state: State) -> None:
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, *jax.tree.leaves(state), identity=identity, version=VERSION)


def resume(path: Path, identity: str, like: State) -> State:
    leaves, structure = jax.tree.flatten(like)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as saved:
            same = (saved["version"], saved["identity"], len(saved)) == (
                VERSION,
                identity,
                len(leaves) + 2,
            )
            found = [saved[f"arr_{n}"] for n in range(len(leaves) * same)]
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"`checkpoint` {path} is damaged, or is not a checkpoint ({error})."
        ) from None
    if not same:
        raise ValueError(
            f"`checkpoint` {path} is from another system, data, optimiser, settings or "
            "format version. Delete it, or give another path."
        )
    state = jax.tree.unflatten(structure, found)
    return state._replace(optimizer=jax.tree.map(jax.numpy.asarray, state.optimizer))
