"""Figures of a fit's learned functions. Each draws on the matplotlib axes that it is given."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._learning.estimates import KernelEstimate, key_of, wording_of
from .._learning.layout import function_in
from .._learning.result import Fit, coverage_of
from .._model.systems import Law, all_terms, as_system
from .._model.terms.base import by_name
from .._runtime import checks
from .curves import Picture, draw_curve
from .maps import draw_map
from .plots import MOST_PANELS, panels
from .text import label, with_unit


def _draw(ax: Axes, fit: Fit, estimate: KernelEstimate, truth: Law | None, force: bool) -> None:
    wording, units = wording_of(estimate), dict(fit._units)
    ax.set_title(label(estimate.label(fit.type_names)), fontsize=10)
    value = label(wording.value)
    if force := force and wording.force is not None:
        unit = "{length}/{time}" + "²" * (fit.system.order == 2)
        value = with_unit(str(wording.force), unit, units)
    if wording.signs is not None:
        value += "\n← {}    {} →".format(*wording.signs)
    axes = [with_unit(*variable, units) for variable in wording.variables]
    ax.set(xlabel=axes[0], ylabel=axes[1] if len(axes) > 1 else value)
    if np.isnan(estimate.observed[0]):
        ax.text(0.5, 0.5, "never seen", ha="center", transform=ax.transAxes)
        return
    system = None if truth is None else as_system("truth", truth)
    compared = system is not None and estimate.kind in by_name(all_terms(system))
    key = key_of(estimate)
    true = function_in(system, key) if system is not None else None
    picture = Picture(estimate, coverage_of(fit, estimate), force, compared, true)
    if len(axes) == 1:
        draw_curve(ax, picture)
    else:
        parts = [e for e in fit.estimates if (e.kind, e.receiver, e.sender) == key[:3]]
        draw_map(ax, picture, value, [e for e in parts if wording_of(e).axis in (0, 1)])


def plot_kernel(
    fit: Fit,
    k: int | str = 0,
    l: int | str | None = None,
    *,
    kind: str = "distance",
    part: int = 0,
    ax: Axes | None = None,
    truth: Law | None = None,
    force: bool = True,
) -> Axes:
    """One learned function with its band, hatched where there are no data.

    A function of several variables is a map over the first two, with any others at their
    medians. It is dotted where its band holds 0.

    Args:
        fit: What `fit` returned.
        k: The type acted on; with `l`, `kind` and `part`, as in `Fit.estimate`.
        ax: Where to draw. The default is a new figure, `ax.figure`.
        truth: A system to draw beside the fit.
        force: Draw the force r·φ(r), and not φ(r).
    """
    checks.instance("fit", fit, Fit, "a Fit")
    ax = ax or panels(1)[0]
    _draw(ax, fit, fit.estimate(k, l, kind=kind, part=part), truth, force)
    return ax


def plot_kernels(
    fit: Fit, *, axes: Sequence[Axes] | None = None, truth: Law | None = None, force: bool = True
) -> Figure:
    """`plot_kernel` of every learned function (the first 36), on `axes` or in a new figure."""
    checks.instance("fit", fit, Fit, "a Fit")
    estimates = fit.estimates[:MOST_PANELS] if axes is None else fit.estimates
    chosen = panels(max(1, len(estimates))) if axes is None else list(np.ravel(np.asarray(axes)))
    if len(chosen) < len(estimates):
        raise ValueError(
            f"`axes` must hold {len(estimates)} axes, one a kernel; got {len(chosen)}."
        )
    for ax, estimate in zip(chosen, estimates, strict=False):
        _draw(ax, fit, estimate, truth, force)
    figure: Figure = chosen[0].figure  # type: ignore[assignment]
    if len(estimates) < len(fit.estimates):
        figure.suptitle(f"The first {len(estimates)} of {len(fit.estimates)} kernels", fontsize=20)
    if axes is None and estimates:
        pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in chosen)
        handles = {name: handle for own in pairs for handle, name in own}
        figure.legend(
            handles.values(),
            list(handles),
            loc="outside lower center",
            ncols=6,
            frameon=False,
            fontsize=9,
        )
    return figure
