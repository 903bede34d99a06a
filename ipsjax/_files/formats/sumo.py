"""SUMO's floating car data: XML with the vehicles and the people in each time step."""

import io
import re
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from ..layouts import Layout
from ..options import Options, ReadError
from ..sightings import Sightings
from ..tables import from_dataframe
from .text import contents

NAME = "SUMO's floating car data"
FLAGS = ("type", "position", "attributes")

# The root comes after a comment that lists the whole configuration.
_HEAD = 2**16


def claims(path: Path, head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<") and b"<fcd-export" in contents(
        path, _HEAD
    )


def load(path: Path, options: Options) -> Sightings:
    raw = contents(path).lstrip()
    rows = []
    try:
        for _, step in ElementTree.iterparse(io.BytesIO(raw)):
            if step.tag == "timestep":
                rows += [
                    {"type": a.tag, **a.attrib, "tag": a.tag, "time": step.get("time")}
                    for a in step
                ]
                step.clear()
    except ElementTree.ParseError as error:
        raise ReadError(f"the XML is cut off or damaged ({error}).") from None
    table = pd.DataFrame(rows)
    if "x" not in table or "id" not in table:
        raise ReadError("it holds no positions. Run SUMO with x and y among the FCD attributes.")
    if "vehicle" in table:
        rides = table["vehicle"].fillna("") != ""
        options.drop(int(rides.sum()), "sightings of passengers, who ride in a vehicle")
        table = table[~rides]
    # A person may have the id of a vehicle.
    is_shared = table.groupby("id")["tag"].transform("nunique") > 1
    table["id"] = table["id"].mask(is_shared, table["tag"] + " " + table["id"])
    options.notes.append("a vehicle's position is the middle of its front bumper")
    seen = from_dataframe(table.drop(columns="tag"), options, Layout("SUMO", "", length="m"))
    is_geographic = re.search(rb'<fcd-output\.geo value="(true|1)"', raw[:_HEAD]) is not None
    units = {**({} if is_geographic else seen.units), **({} if options.dt else {"time": "s"})}
    return seen._replace(units=units, in_degrees=is_geographic and options.degrees is not False)
