"""A fit as a table of kernel values, and as a summary for programs."""

import numpy as np
import pandas as pd

from .. import __version__
from .._files.write import ids_at, inert
from .._learning.auto.assessment import VAGUE
from .._learning.coverage import Coverage
from .._learning.estimates import KernelEstimate, wording_of
from .._learning.repairs import Repairs
from .._learning.result import Fit, coverage_of, table_of
from .._learning.values import values_of
from .._model.trajectories import Trajectories, times_by_run
from .facts import describe_data as describe_data
from .facts import jsonable as jsonable

# A tendency is read at so many quantiles, leaving out the rarest hundredth of the data.
_QUANTILES = np.linspace(0.005, 0.995, 512)
# It must hold over so many of them (2% of the data), at this share of the typical force.
_SHORTEST, _WEAKEST = 10, 0.02


def kernel_table(fit: Fit) -> pd.DataFrame:
    """`fit.to_dataframe()`, for a spreadsheet."""
    return table_of(fit, inert)


def tendency(fit: Fit, estimate: KernelEstimate) -> str | None:
    """Where a function of one variable clearly has one sign, in words, if its sign has a name."""
    wording, coverage = wording_of(estimate), coverage_of(fit, estimate)
    if wording.signs is None or coverage is None or len(coverage.edges) > 1:
        return None
    if not coverage.counts.any():
        return "never seen"
    words = [
        f"{wording.signs[sign > 0]} from {low:.3g} to {high:.3g}"
        for sign, low, high in clear_stretches(estimate, coverage)
    ]
    return ", ".join(words) if words and not estimate.uncertainty > VAGUE else "no clear effect"


def clear_stretches(
    estimate: KernelEstimate,
    coverage: Coverage,
    quantiles: np.ndarray = _QUANTILES,
    level: float = 0.95,
) -> list[tuple[int, float, float]]:
    """The sign and the ends of each stretch over which the band leaves out zero."""
    r = coverage.spread().quantiles(quantiles)
    force = values_of(estimate.kernel, r) * (1 if wording_of(estimate).force is None else r)
    signs = np.sign(force) * (np.abs(force) > _WEAKEST * np.sqrt(np.mean(force**2)))
    if estimate.covariance is not None:
        lower, upper = estimate.band(r, level=level)
        signs *= lower * upper > 0
    stretches = np.split(np.arange(len(r)), np.flatnonzero(np.diff(signs)) + 1)
    kept = [s for s in stretches if signs[s[0]] and len(s) >= _SHORTEST]
    return [(int(signs[s[0]]), float(r[s[0]]), float(r[s[-1]])) for s in kept]


def repair_table(fit: Fit, data: Trajectories | None) -> pd.DataFrame:
    """Each stray point, swap and cut; with the `data` that were fitted, also when and where."""
    repairs = fit.repairs or Repairs.none()
    listed = {"stray": repairs.strays, "swap": repairs.swaps, "jump": repairs.jumps}
    columns = ["run", "snapshot", "agent", "other"]
    table = pd.DataFrame(
        [[what, *row, None][:5] for what, rows in listed.items() for row in rows.tolist()],
        columns=["what", *columns],
    ).astype(dict.fromkeys(columns, "Int64"))
    if data is not None:
        run, snapshot, agent = table[columns[:3]].to_numpy(int).T
        table["time"] = np.asarray(times_by_run(data))[run, snapshot]
        for axis, values in enumerate(np.asarray(data.xs)[run, snapshot, agent].T):
            table["xyz"[axis] if data.xs.shape[-1] <= 3 else f"x{axis + 1}"] = values
        table["id"] = ids_at(data, run, snapshot, agent)
        other = ids_at(data, run, snapshot, table["other"].fillna(0).to_numpy(int))
        table["other_id"] = np.where(table["other"].isna(), "", other)
    return table.sort_values(columns[:3])


def _repair_counts(repairs: Repairs) -> dict[str, int]:
    listed = {name: len(getattr(repairs, name)) for name in ("strays", "swaps", "jumps")}
    return listed | {name: getattr(repairs, name) for name in ("bridged", "unbridged", "left_out")}


def summary(fit: Fit) -> dict[str, object]:
    system, names = fit.system, fit.type_names
    diffusion = getattr(system, "diffusion", None)
    kernels = [
        {
            "kind": e.kind,
            "receiver": names[e.receiver],
            "sender": names[e.sender],
            "observed": e.observed,
            "uncertainty": e.uncertainty,
            "empty_functions": e.empty,
            "coefficients": e.own_coefficients(),
            "tendency": tendency(fit, e),
            "part": e.part,
            "variables": [name for name, _ in wording_of(e).variables],
        }
        for e in fit.estimates
    ]
    types = [
        {
            "name": name,
            "held_out_r2": fit.r2[k],
            "coercivity": fit.coercivity[k],
            "diffusion": None if diffusion is None else diffusion[k],
            "diffusion_error": None if fit.diffusion_error is None else fit.diffusion_error[k],
            "drift": None if system.drift is None else system.drift[k],
        }
        for k, name in enumerate(names)
    ]
    plain = ("noise", "noise_error", "unknowns", "rank", "choices", "warnings", "failed_checks")
    facts = {name: getattr(fit, name) for name in plain}
    return {
        "version": __version__,
        "order": system.order,
        "types": types,
        "kernels": kernels,
        "repairs": _repair_counts(fit.repairs or Repairs.none()),
    } | facts
