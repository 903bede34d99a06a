"""Fits and recordings as a notebook shows them."""

from .._learning.result import Fit
from .._model.trajectories import Trajectories
from .._recording.summary import summarise
from .._runtime.precision import is_traced
from .facts import data_rows
from .kernel_plots import plot_kernels
from .markup import bullets, picture, table, tag
from .page import verdict
from .plots import plot_trajectories

# A notebook's cell keeps its picture, so that is drawn smaller than a report's.
_DPI = 80


def fit_html(fit: Fit) -> str:
    parts = [tag("p", verdict(fit))] if fit.findings is None else []
    parts += [tag("b", "Warnings"), bullets(fit.warnings)] if fit.warnings else []
    if fit.estimates:
        parts.append(picture(plot_kernels(fit), "Each learned function with its band", _DPI))
    return f"<div>{''.join(parts)}{tag('pre', fit)}</div>"


def data_html(data: Trajectories) -> str | None:
    """`None` for a pytree that is traced, stacked or holds other things than arrays."""
    if is_traced(data) or getattr(data.xs, "ndim", 0) != 4:
        return None
    rows = list(data_rows(data, summarise(data)).items())
    ax = plot_trajectories(data)
    if len(data.xs) > 1:
        ax.set_title(f"the first of {len(data.xs):,} runs", fontsize=10)
    parts = table(("Trajectories", ""), rows), picture(ax.figure, "The tracks", _DPI)
    layout = "display: flex; flex-wrap: wrap; gap: 1em; align-items: center"
    return f'<div style="{layout}">{"".join(parts)}</div>'
