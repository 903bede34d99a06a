import numpy as np
import pytest
from matplotlib.image import imread

import ipsjax as ips
from ipsjax._report.plots import panels, save_figure, share_view


def paths(d, end, ts=(0, 1)):
    """Two agents that start at 0 and 1 on every axis. The second goes to `end`."""
    return ips.Trajectories(ts, np.reshape([0.0, 1, 0, end], (1, 2, 2, 1)).repeat(d, -1))


def top(ax):
    ax.figure.draw_without_rendering()
    return ax.get_ylim()[1]


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(("end", "shown"), [(3, 3), (1e20, 1.5)])
def test_a_prediction_that_runs_away_does_not_hide_the_true_paths(d, end, shown):
    true, predicted, pair = paths(d, 1), paths(d, end), panels(2)
    for ax, data in zip(pair, (true, predicted), strict=True):
        ips.plot_trajectories(data, ax=ax)
    share_view(*pair)
    overlaid = ips.plot_trajectories(true, predicted)
    assert [top(ax) for ax in (*pair, overlaid)] == pytest.approx([shown] * 3, rel=0.15)
    assert len(overlaid.texts) == len(pair[1].texts) == (shown < end)


def test_a_prediction_beyond_the_data_is_drawn_whole():
    assert top(ips.plot_trajectories(paths(2, 1), paths(2, 50, ts=(0, 9)))) > 50


def test_nothing_is_cut_off_at_the_edge_of_a_picture(tmp_path):
    (ax,) = panels(1)
    ax.plot([0, 1], label="a long name " * 12)
    ax.figure.legend(loc="outside lower center")
    save_figure(ax.figure, tmp_path / "a.png")
    pixels = imread(tmp_path / "a.png")
    assert pixels[[0, -1]].min() == pixels[:, [0, -1]].min() == 1


def test_paths_are_drawn_in_their_units():
    data = ips.Trajectories([0, 1], np.zeros((2, 1, 1)), units={"length": "µm", "time": "min"})
    ax = ips.plot_trajectories(data)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (min)", "x (µm)")


def test_alignment_and_propulsion_are_drawn_as_they_are():
    x, v = np.random.default_rng(0).normal(size=(2, 4, 2, 3, 2))
    accs = 0.7 * (v.mean(2, keepdims=True) - v) - 0.2 * np.linalg.norm(v, axis=-1)[..., None] * v
    data = ips.Trajectories([0, 1], x, vs=v, accs=accs, units={"length": "m", "time": "s"})
    line = ips.BSpline(1, 1, 8.0)
    fit = ips.fit(data, basis=line, order=2, alignment=line, propulsion=line)
    _, alignment, propulsion = ips.plot_kernels(fit).axes
    (_, chi), (speed, push) = (
        next(line for line in ax.lines if line.get_label() == "learned").get_data()
        for ax in (alignment, propulsion)
    )
    assert (alignment.get_xlabel(), propulsion.get_xlabel()) == ("distance r (m)", "speed s (m/s)")
    assert alignment.get_legend_handles_labels()[1].count("no data") == 1
    assert chi == pytest.approx(0.7)
    assert push == pytest.approx(-0.2 * speed**2)


class Sideways(ips.AbstractPairTerm):
    def push(self, pair):
        return pair.distance, pair.offset[::-1] * np.array([-1, 1])


def test_a_distance_is_never_drawn_below_zero():
    x = np.random.default_rng(0).normal(size=(16, 2, 5, 2))
    inwards = x.mean(2, keepdims=True) - x
    data = ips.Trajectories([0, 1], x, vs=inwards + inwards[..., ::-1] * [-1, 1])
    fit = ips.fit(data, terms=[Sideways()])
    assert [ax.get_xlim()[0] for ax in ips.plot_kernels(fit).axes] == [0, 0]
