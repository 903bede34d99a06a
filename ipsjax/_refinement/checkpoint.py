"""Saving a refinement's state, to resume it."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.atomic import PathLike, replacing
from .descent import State
from .identity import Identity

VERSION = 2

_UNCHECKED = (
    "The checkpoint is of version 1, which does not say what optimiser it was made with; it "
    "was taken to be this one."
)
# Version 1 shows another law only in its starting losses, which must agree to this share.
_SAME_LOSS = 1e-3


def write(path: Path, identity: Identity, state: State) -> None:
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, *jax.tree.leaves(state), version=VERSION, **identity._asdict())


def is_of_version_1(path: PathLike | None) -> bool:
    if path is None or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "settings.npy" not in archive.namelist()


class Saved(NamedTuple):
    path: Path
    version: int
    leaves: list[np.ndarray]

    def resumed(self, start: State) -> tuple[State, list[str]]:
        """The saved state, and notes. `start` is the state from which this call would begin."""
        leaves, structure = jax.tree.flatten(start)
        if len(self.leaves) != len(leaves):
            raise _refusal(self.path, "another optimiser")
        state = jax.tree.unflatten(structure, self.leaves)
        if self.version == 1 and not np.allclose(state.history[0], start.history[0], _SAME_LOSS, 0):
            raise _refusal(self.path, "another law")
        state = state._replace(optimizer=jax.tree.map(jax.numpy.asarray, state.optimizer))
        return state, [_UNCHECKED] * (self.version == 1)


def read(path: Path, identity: Identity) -> Saved:
    """Refused if it is from another call, which shows before the loss is compiled."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            saved = dict(archive)
        version = int(saved["version"])
        found = [saved[f"arr_{n}"] for n in range(sum(key.startswith("arr_") for key in saved))]
        if version > VERSION:
            other = "a newer release"
        elif version == 1:
            other = identity.difference(identity._replace(identity=str(saved["identity"])))
        else:
            other = identity.difference(Identity(*(saved[name] for name in Identity._fields)))
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"`checkpoint` {path} is damaged, or is not a checkpoint ({error})."
        ) from None
    if other:
        raise _refusal(path, other)
    return Saved(path, version, found)


def _refusal(path: Path, other: str) -> ValueError:
    return ValueError(f"`checkpoint` {path} is from {other}. Delete it, or give another path.")
