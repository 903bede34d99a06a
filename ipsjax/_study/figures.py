"""A study's figures, each drawn from the table of the same name."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from .._model.trajectories import Trajectories
from .._report.plots import COLOURS, draw_density, panels, plot_trajectories, share_view
from .._report.text import label
from .cells import CASES, Cell, Study
from .results import INTERVALS, rate


def figures(
    study: Study, tables: dict[str, pd.DataFrame], stored: Callable[[str], Cell]
) -> Iterator[tuple[str, Any]]:
    config = study.config
    drawn = sorted({config.runs[0], config.runs[len(config.runs) // 2], config.runs[-1]})
    counts = {runs: stored(f"learn-{runs}-0")["counts"] for runs in drawn}
    yield "kernels", _kernels(study, tables["kernels"], counts, "")
    first = config.runs[0]
    yield ("trajectories", _trajectories(study, stored(f"learn-{first}-0"), "", f"M = {first}"))

    (ax,) = panels(1)
    for n, (name, part) in enumerate(
        tables["kernel_error"].groupby(["velocities", "estimator"], sort=False)
    ):
        _against_runs(ax, part, "{} velocities, {}".format(*name), n, "kernel error")
    yield "kernel_error", ax.figure

    axes = panels(2, (4.6, 3.9))
    errors = (
        tables["trajectory_error"].groupby(["interval", "case", "runs", "trial"])["error"].mean()
    )
    for ax, interval in zip(axes, INTERVALS, strict=True):
        for n, case in enumerate(CASES):
            _against_runs(ax, errors[interval, case].reset_index(), case, n, "trajectory error")
        ax.set_title(f"{interval} interval; mean of {config.prediction.starts} starts", fontsize=10)
    yield "trajectory_error", axes[0].figure

    (ax,) = panels(1)
    for (trim, name), part in tables["coercivity"].groupby(["trim", "type"], sort=False):
        colour = COLOURS[list(tables["coercivity"]["type"].unique()).index(name) % len(COLOURS)]
        text = f" {label(name, 20)}, " + (
            f"rarest {trim:.1%} left out" if trim else "every interval"
        )
        ax.plot(
            part["intervals"], part["constant"], "o-" if trim else "x--", color=colour, label=text
        )
    _log_x(ax, config.coercivity.intervals, "intervals in the partition")
    ax.set(ylabel="coercivity constant", ylim=(0, 1.15 * ax.get_ylim()[1]))
    ax.legend(fontsize=8)
    yield "coercivity", ax.figure

    models = dict(study.noise_levels())
    if config.noise is not None:
        axes, table, runs = (
            panels(len(models), (4.6, 3.9)),
            tables["noise_error"],
            config.noise.drawn_runs,
        )
        cell = stored(f"noise-{runs}-0")
        for ax, (model, level) in zip(axes, models.items(), strict=True):
            for n, (sigma, part) in enumerate(
                table[table["model"].isin([model, "none"])].groupby("level")
            ):
                _against_runs(ax, part, f"σ = {sigma:g}", n, "kernel error")
            ax.set_title(f"{model} noise on positions and velocities", fontsize=10)
            title = f"{model} noise, σ = {level:g}"
            yield (
                f"kernels_{model}",
                _kernels(study, tables[f"kernels_{model}"], {runs: cell[f"{model} counts"]}, title),
            )
            yield (
                f"trajectories_{model}",
                _trajectories(study, cell, f"{model} ", f"M = {runs}; {title}"),
            )
        yield "noise_error", axes[0].figure


def _legend_below(ax: Axes, columns: int) -> None:
    """The legend of one panel, under the whole figure."""
    ax.figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )


def _log_x(ax: Axes, ticks: Any, name: str) -> None:
    ax.set(xscale="log", xlabel=name)
    ax.set_xticks(ticks, list(map(str, ticks)))
    ax.xaxis.set_minor_locator(NullLocator())


def _against_runs(ax: Axes, table: pd.DataFrame, name: str, colour: int, quantity: str) -> None:
    """The mean over trials, with their range."""
    errors = table.groupby("runs")["error"]
    style: dict[str, Any] = {"color": COLOURS[colour % len(COLOURS)]}
    means = errors.mean()
    ax.plot(
        means.index,
        means,
        # Dashes let a line show through another that it coincides with.
        ("o-", "s-", "^--", "d--")[colour % 4],
        markersize=4,
        label=f"{name} (rate {rate(means):.2f})",
        **style,
    )
    ax.fill_between(means.index, errors.min(), errors.max(), alpha=0.15, linewidth=0, **style)
    _log_x(ax, list(means.index), "runs M")
    ax.set(yscale="log" if (means > 0).any() else "linear", ylabel=quantity)
    ax.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)


def _kernels(study: Study, table: pd.DataFrame, counts: dict[int, np.ndarray], title: str) -> Any:
    names, pairs = study.problem.type_names, study.pairs
    columns = len(pairs) if len(pairs) > 1 else len(counts)
    axes = panels(len(counts) * len(pairs), (3.4, 2.7), columns)
    cases = [(runs, n) for runs in counts for n in range(len(pairs))]
    for ax, (runs, n) in zip(axes, cases, strict=True):
        (k, l), own = pairs[n], table[table["runs"] == runs]
        part = own.iloc[n * len(own) // len(pairs) : (n + 1) * len(own) // len(pairs)]
        r, true, mean, std = (part[key].to_numpy() for key in ("r", "true", "mean", "std"))
        ax.fill_between(
            r,
            r * (mean - std),
            r * (mean + std),
            color=COLOURS[0],
            alpha=0.25,
            linewidth=0,
            label="± 1 s.d.",
        )
        ax.plot(r, r * mean, color=COLOURS[0], label=f"mean of {study.config.trials} trials")
        ax.plot(r, r * true, "--", color=COLOURS[1], label="true")
        draw_density(ax, study.rho.edges, study.rho.counts[k, l], r[-1], label="ρ")
        draw_density(
            ax,
            study.rho.edges,
            counts[runs][k, l],
            r[-1],
            fill=False,
            color="0.35",
            linewidth=0.6,
            label="ρ of one trial",
        )
        pair = f"{label(names[l], 14)} on {label(names[k], 14)}, " * (len(names) > 1)
        ax.set_title(f"{pair}M = {runs}", fontsize=10)
        low, high = np.nanmin(r * true), np.nanmax(r * true)
        room = (high - low) or 1.0
        ax.set(
            xlabel="distance r",
            ylabel="force r·φ(r)",
            xlim=(0, r[-1]),
            ylim=(low - 0.45 * room, high + 0.15 * room),
        )
    figure: Any = axes[0].figure
    _legend_below(axes[0], 3 if len(axes) == 1 else 5)
    if title:
        figure.suptitle(title, fontsize=11)
    return figure


def _trajectories(study: Study, cell: Cell, prefix: str, title: str) -> Any:
    axes, ts, end = panels(6, (3.6, 3.0), 3), cell[f"{prefix}ts"], study.problem.ts[-1]
    for number, case in enumerate(CASES):
        problem, pair = study.larger if number == 2 else study.problem, axes[number::3]
        for ax, xs, name in zip(
            pair, cell[f"{prefix}paths{number}"], ("true", "learned"), strict=True
        ):
            paths = Trajectories(ts, xs, types=problem.system.types, type_names=problem.type_names)
            plot_trajectories(paths, ax=ax).set_title(f"{name}: {case}", fontsize=10)
            if xs.shape[-1] == 1:
                ax.axvline(end, color="0.4", linestyle=":", linewidth=1)
            else:
                ax.plot(
                    *xs[len(study.problem.ts) - 1].T[:2], "k+", markersize=4, markeredgewidth=0.6
                )
            if legend := ax.get_legend():
                legend.remove()
        share_view(*pair)
    figure: Any = axes[0].figure
    if len(study.problem.type_names) > 1:
        _legend_below(axes[0], 5)
    mark = "dotted line" if study.config.system.dimension == 1 else "crosses"
    figure.suptitle(
        f"{title}. Observed to t = {end:g} ({mark}), predicted to t = {ts[-1]:g} (dots)",
        fontsize=11,
    )
    return figure
