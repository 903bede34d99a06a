"""Rows that contradict each other: an agent in two places, or of two types."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .options import Options, flag
from .sightings import Sightings


def clashes(
    seen: Sightings, key: Int[np.ndarray, " n"], options: Options
) -> Bool[np.ndarray, " n"]:
    """The rows to leave out, of those that share a `key`, which stands for an agent and a time.

    Of exact copies one stays. Of rows that differ none does, since either may be the wrong one.
    """
    # Sorting is far quicker than `duplicated`, which is left for the files that need it.
    if np.diff(np.sort(key)).all():
        return np.zeros(len(key), bool)
    values = np.column_stack([*seen.vectors.values(), *seen.attributes.values()])
    copies = pd.DataFrame(values).assign(key=key).duplicated().to_numpy()
    twice = pd.Series(key).duplicated().to_numpy() & ~copies
    clashing = np.isin(key, key[twice]) & ~copies
    if twice.any():
        second = twice.argmax()
        first = (key == key[second]).argmax()
        example = f"{_where(seen, first, second)} appears twice at time {seen.time[first]:g}"
        options.check_few(
            int(twice.sum()),
            len(key),
            f"{example} ({twice.sum():,} in all). Delete one; or in a table, name the column that "
            f"tells them apart with {flag('run')}, {flag('id')} or {flag('frame')}.",
        )
        options.drop(int(clashing.sum()), f"rows that put an agent in two places ({example})")
    options.drop(int(copies.sum()), "rows that repeat another exactly")
    return clashing | copies


def mistyped(
    seen: Sightings, track: Int[np.ndarray, " n"], kind: Int[np.ndarray, " n"], options: Options
) -> Bool[np.ndarray, " n"]:
    """The rows whose type is not the usual one of their track."""
    counts = np.zeros((track.max() + 1, kind.max() + 1), int)
    np.add.at(counts, (track, kind), 1)
    odd = kind != counts.argmax(1)[track]
    usual = (track == track[odd.argmax()]) & ~odd
    example = f"{_where(seen, usual.argmax(), odd.argmax())} changes type"
    options.leave_out(
        int(odd.sum()),
        len(odd),
        f"rows of another type than the rest of their track ({example})",
        f"{example}. Give each agent its own id ({flag('id')}), or name another column with "
        f"{flag('type')}, or '' for none.",
    )
    return odd


def _where(seen: Sightings, first: np.intp, second: np.intp) -> str:
    name = seen.id.names[seen.id.codes[second]]
    return f"rows {seen.lines[first]} and {seen.lines[second]}: the agent {name!r:.40}"
