"""The styles of LAMMPS's `units` command, but for `lj`, whose units are reduced."""

from typing import NamedTuple


class Style(NamedTuple):
    length: str
    time: str
    mass: str
    force: str

    @property
    def acceleration(self) -> str:
        return f"{self.length}/{self.time}²"


STYLES = {
    "real": Style("Å", "fs", "Da", "kcal/mol/Å"),
    "metal": Style("Å", "ps", "Da", "eV/Å"),
    "si": Style("m", "s", "kg", "N"),
    "cgs": Style("cm", "s", "g", "g cm/s²"),
    "micro": Style("µm", "µs", "pg", "pg µm/µs²"),
    "nano": Style("nm", "ns", "ag", "ag nm/ns²"),
}
