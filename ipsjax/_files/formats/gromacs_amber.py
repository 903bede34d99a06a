"""What chemfiles leaves unread in TRR and Amber files: forces, and Amber's times."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..clocks import as_written

# A TRR frame's header: a mark, a version text, ten sizes in bytes, the atoms, and two counts.
_TRR_HEADER = struct.Struct(">24x10i3i")
# Times that were never written hold netCDF's fill value, about 1e37.
_UNWRITTEN = 1e30


class Extras(NamedTuple):
    times: Float[np.ndarray, " F"] | None = None
    forces: list[Float[np.ndarray, "N 3"] | None] | None = None
    force_unit: str = ""


def of_trr(path: Path) -> Extras:
    forces: list[Float[np.ndarray, "N 3"] | None] = []
    with open(path, "rb") as file:
        while len(header := file.read(_TRR_HEADER.size)) == _TRR_HEADER.size:
            *sizes, atoms, _, _ = _TRR_HEADER.unpack(header)
            width = sizes[2] // 9 or max(sizes[-3:]) // max(1, 3 * atoms)
            # The time and lambda follow, and then each block in the order of `sizes`.
            file.seek(2 * width + sum(sizes[:-1]), 1)
            stored = np.frombuffer(file.read(sizes[-1]), f">f{width}").astype(float)
            forces.append(stored.reshape(-1, 3) / 10 if len(stored) else None)
    return Extras(None, forces, "kJ/mol/Å")


def of_amber(path: Path) -> Extras:
    import scipy.io

    with open(path, "rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return Extras()
    with scipy.io.netcdf_file(path) as amber:
        scales = {n: float(getattr(v, "scale_factor", 1)) for n, v in amber.variables.items()}
        stored = {n: amber.variables[n].data.copy() for n in ("time", "forces") if n in scales}
    times = forces = None
    if "time" in stored and np.abs(stored["time"]).max(initial=0) < _UNWRITTEN:
        times = as_written(np.atleast_1d(stored["time"])) * scales["time"]
    if "forces" in stored:
        frames = stored["forces"].astype(float).reshape(-1, *stored["forces"].shape[-2:])
        forces = [f * scales["forces"] if np.abs(f).max() < _UNWRITTEN else None for f in frames]
    return Extras(times, forces, "kcal/mol/Å")
