"""Public recordings with known answers."""

import numpy as np
import protocol
import pytest

import ipsjax as ips

pytestmark = pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")


def test_sheep_attract_each_other_and_flee_the_dog(recordings):
    fit = ips.fit(ips.read(recordings / "sheep/sheep_drives.csv"))
    assert fit.type_names == ("dog", "sheep", "shepherd")
    assert fit.r2[1] >= 0.43
    r = np.array([3.0, 5.0])
    assert np.all(fit.band("sheep", "sheep", r)[0] > 0)
    assert np.all(fit.band("sheep", "dog", r)[1] < 0)
    assert np.all(fit.band("dog", "sheep", r)[0] > 0)


@pytest.mark.slow
def test_the_melt_gives_the_12_6_force(recordings):
    data = ips.read(recordings / "lj_melt/dump.lammpstrj.gz")
    fit = ips.fit(data, order=2, normalize=False, cutoff=2.5)
    kernel, r = fit.system.kernels[0][0], np.linspace(0.9, 2.45, 500)
    (formula,) = ips.find_formulas(fit)
    assert formula.parameters == pytest.approx({"epsilon": 1, "sigma": 1, "p": 12, "q": 6}, 1e-3)
    true = 24 * (r**-7 - 2 * r**-13)
    assert np.linalg.norm(r * kernel(r) - true) < 1e-3 * np.linalg.norm(true)


def test_mars_weighs_the_sun_and_jupiter(recordings):
    data = ips.read(recordings / "planets/planets.csv", type="body")
    others = [(k, l) for k in data.type_names for l in data.type_names if k != "mars"]
    fit = ips.fit(data, basis=ips.FunctionBasis([lambda r: r**-3]), order=2, absent=others)
    sun, jupiter = (
        fit.estimate("mars", body).kernel.coefficients[0] for body in ("sun", "jupiter")
    )
    assert sun == pytest.approx(2.959122082855911e-4, rel=1e-6)
    assert jupiter == pytest.approx(2.82534584085505e-7, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "shape", "step"),
    [
        ("cells/Cell1_spots.csv", (1, 60, 79, 2), 3.0017),
        ("colloids/bulk_water_tracks.csv", (1, 40, 432, 2), 1),
        ("fish/test_trajectories.npy", (1, 300, 100, 2), 1),
        ("pedestrians/040_c_56_h-.txt", (75, 2), 0.04),
    ],
)
def test_trackers_files_are_recognised(recordings, name, shape, step):
    data = ips.read(recordings / name)
    assert data.xs.shape[-len(shape) :] == shape
    assert np.diff(data.ts) == pytest.approx(step, rel=1e-4)


def test_the_pickled_fish_are_refused(recordings):
    with pytest.raises(ips.ReadError, match=r"pickled.*np\.save"):
        ips.read(recordings / "fish/test_trajectories_idtrackerai.npy")


@pytest.mark.slow
def test_the_fish_are_found_to_interact_and_are_forecast(recordings):
    learned, held = protocol.divided(ips.read(recordings / "fish/test_trajectories.npy"))
    law = ips.discover(learned)
    assert law.interacts
    assert protocol.miss(law, learned, held, 16) < 0.77
