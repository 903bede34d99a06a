"""The work of `ipsjax bench`."""

import jax

from ..._benchmark import races
from ..._benchmark.timing import Outcome, Side, run
from .shared import as_json_text

_HEAD = """\
Each side: first call (s), warm call (ms), peak memory (MB). A ratio is our time over theirs.

| Work | Beside | Ours | Theirs | Ratio: first | Warm | Warm, CPU time | Results differ by |
|---|---|---|---|---|---|---|---|"""


def _cell(side: Side) -> str:
    memory = "" if side.peak_bytes is None else f", {side.peak_bytes / 1e6:.2g}"
    return f"{side.first:.1f}, {1e3 * side.warm:.3g}{memory}"


def _row(outcome: Outcome) -> str:
    work, beside, ours, theirs, difference = outcome
    # A coarse clock can read no CPU time at all.
    ratios = [f"{a / b:.2f}" if b else "" for a, b in zip(ours[:3], theirs[:3], strict=True)]
    agreement = "their noise" if difference is None else f"{difference:.0e}"
    return "| " + " | ".join([work, beside, _cell(ours), _cell(theirs), *ratios, agreement]) + " |"


def bench(single: bool, repeats: int, as_json: bool) -> None:
    setting = {
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "dtype": "float32" if single else "float64",
    }
    if not as_json:
        print("{device}, JAX {jax}, {dtype}.".format(**setting), _HEAD, sep="\n", flush=True)
    rows = []
    with jax.enable_x64(not single):
        for race in races.every_race():
            outcome = run(race, repeats)
            sides = {"ours": outcome.ours._asdict(), "theirs": outcome.theirs._asdict()}
            rows.append(outcome._asdict() | sides)
            if not as_json:
                print(_row(outcome), flush=True)
    if as_json:
        print(as_json_text(setting | {"rows": rows}))
