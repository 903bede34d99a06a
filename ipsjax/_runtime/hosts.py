"""Exchanging small results between the processes of `jax.distributed`."""

from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

_T = TypeVar("_T")


def gather(tree: _T) -> list[_T]:
    """Every process's `tree`, in order. All must call it, with arrays of equal shapes."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    flat = np.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    try:
        sizes = multihost_utils.process_allgather(np.array(flat.size))
        if len(set(sizes.tolist())) > 1:
            raise ValueError(
                "Every process must hold the same kind of data and pass the same "
                f"options; their results have sizes {sizes.tolist()}."
            )
        everyone = np.asarray(multihost_utils.process_allgather(flat))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "Every process" in str(error):
            raise
        raise ConnectionError(
            f"Process {jax.process_index()} lost another of the {jax.process_count()} "
            "processes, so the sums are incomplete and there is no result. See the other "
            "processes' logs."
        ) from error
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]
    return [
        jax.tree.unflatten(
            structure,
            [
                part.reshape(leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(np.split(row, ends), leaves, strict=True)
            ],
        )
        for row in everyone
    ]


def gather_text(text: str) -> list[str]:
    """Every process's `text`, whatever its length."""
    raw = np.frombuffer(text.encode(), np.uint8)
    longest = int(max(gather(np.array(len(raw)))))
    return [
        bytes(part).rstrip(b"\0").decode() for part in gather(np.pad(raw, (0, longest - len(raw))))
    ]
