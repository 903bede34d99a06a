"""A fit as a table of kernel values, and as a summary for programs."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from .._files.write import inert
from .._learning.auto.assessment import VAGUE
from .._learning.layout import ALIGNMENT, DISTANCE, PROPULSION
from .._learning.result import Fit
from .._model.trajectories import Trajectories
from .plots import values_of


def kernel_table(fit: Fit, points: int = 200) -> pd.DataFrame:
    """Each kernel over its observed range, with its 95% band and the density of ρ."""
    parts, rho = [], fit.distances
    for e in (e for e in fit.estimates if not np.isnan(e.observed[0])):
        r = np.linspace(*e.observed, points)
        value = values_of(e.kernel, np.resize(r, 512))[:points]
        lower, upper = (np.nan, np.nan) if e.covariance is None else e.band(r)
        below = np.r_[0, np.cumsum(rho.density[e.receiver, e.sender])] * rho.edges[1]
        half = max(r[1] - r[0], rho.edges[1]) / 2
        density = (
            np.interp(r + half, rho.edges, below) - np.interp(r - half, rho.edges, below)
        ) / (2 * half)
        columns = {
            "kind": e.kind,
            "receiver": inert(fit.type_names[e.receiver]),
            "sender": inert(fit.type_names[e.sender]),
            "r": r,
            "phi": value,
            "lower": lower,
            "upper": upper,
            "force": np.nan if e.kind == ALIGNMENT else r * value,
            "density": np.nan if e.kind == PROPULSION else density,
        }
        parts.append(pd.DataFrame(columns))
    return (
        pd.concat(parts)
        if parts
        else pd.DataFrame(columns=["kind", "receiver", "sender", "r", "phi"])
    )


def tendency(fit: Fit, k: int, l: int) -> str:
    """Where a distance kernel clearly attracts or repels, in words."""
    estimate, rho = fit.estimate(k, l, kind=DISTANCE), fit.distances
    counts = rho.counts[k, l]
    if not counts.any():
        return "never seen"
    r = np.interp(
        np.linspace(0.005, 0.995, 512), np.r_[0, np.cumsum(counts)] / counts.sum(), rho.edges
    )
    r = r.clip(*estimate.observed)
    force = r * values_of(estimate.kernel, r)
    signs = np.sign(force) * (np.abs(force) > 0.02 * np.sqrt(np.mean(force**2)))
    if estimate.covariance is not None:
        lower, upper = estimate.band(r)
        signs *= lower * upper > 0
    stretches = np.split(np.arange(len(r)), np.flatnonzero(np.diff(signs)) + 1)
    words = [
        f"{'attracts' if signs[s[0]] > 0 else 'repels'} from {r[s[0]]:.3g} to {r[s[-1]]:.3g}"
        for s in stretches
        if signs[s[0]] and len(s) >= 10
    ]
    return ", ".join(words) if words and not estimate.uncertainty > VAGUE else "no clear effect"


def describe_data(data: Trajectories) -> dict[str, Any]:
    seen = ~np.isnan(np.asarray(data.xs)).any(-1)
    shape = dict(zip(("runs", "snapshots", "agents", "dimensions"), data.xs.shape, strict=True))
    return shape | {"sightings": int(seen.sum()), "types": list(data.type_names), "box": data.box}


def summary(fit: Fit) -> dict[str, Any]:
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
            "tendency": tendency(fit, e.receiver, e.sender) if e.kind == DISTANCE else None,
        }
        for e in fit.estimates
    ]
    types = [
        {
            "name": name,
            "held_out_r2": fit.r2[k],
            "coercivity": fit.coercivity[k],
            "diffusion": None if diffusion is None else diffusion[k],
            "drift": None if system.drift is None else system.drift[k],
        }
        for k, name in enumerate(names)
    ]
    facts = {
        name: getattr(fit, name) for name in ("noise", "unknowns", "rank", "choices", "warnings")
    }
    return {
        "version": __version__,
        "order": system.order,
        "types": types,
        "kernels": kernels,
    } | facts


def jsonable(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(jsonable, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
