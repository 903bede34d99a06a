import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._runtime.plans import ACCELERATOR, using_plan
from ipsjax._study.folder import Shard
from ipsjax._study.reading import read_toml
from ipsjax._study.sweep.batches import plan_batches
from ipsjax._study.sweep.grid import sweep_from
from ipsjax._study.sweep.job import build_experiments, run_sweep

CONFIGS = Path(__file__).parents[1] / "configs"
NAME = "=$x_{$"

# The truth is φ = a + b r, and the estimator fits a constant.
LINEAR = f"""
trials = 2
[parameters]
a = 1
[system]
dimension = 1
snapshots = 3
observed_to = 0.5
max_steps = 100
types = [{{name = "{NAME}", count = 2, start = "uniform"}}]
kernels = [{{on = "{NAME}", of = "{NAME}", formula = "a + b * r"}}]
[data]
runs = 3
test_runs = 2
rates = true
[fit]
estimator = "least_squares"
basis = "BSpline(0, 1, 9.0)"
[sweep]
parameters.b = [0, 2, -1e6]
"system.types.{NAME}.high" = [1, 2]
"""


def sweep_of(text, folder=Path()):
    return sweep_from(tomllib.loads(text), folder / "a.toml")


def test_whole_trials_run_as_one_sharded_program_and_match_numpy(tmp_path):
    sweep = sweep_of("devices = 3\n" + LINEAR)
    facts = run_sweep(sweep, tmp_path)
    assert (facts["cells"], facts["trials"], facts["failed"]) == (1, 12, 4)
    table = pd.read_csv(tmp_path / "results.csv")
    assert table["note"][8:].str.contains("could not be simulated").all()
    assert (table["kernel_error"][:4] < 1e-9).all()
    assert len(list(tmp_path.glob("*.png"))) == 2

    # Point 3 has b = 2 and starts up to 2. Two agents' distance obeys r′ = −r φ(r).
    train_key, test_key, *_ = jax.random.split(jax.random.fold_in(jax.random.key(0), 1), 4)
    experiment = build_experiments(sweep)[0][3]

    def distances(key, runs, a, b):
        r = np.ptp(np.asarray(experiment.sample(key, runs)[0]), axis=1)
        return a / ((a / r + b) * np.exp(a * np.array([0, 0.25, 0.5])) - b)

    r = distances(train_key, 3, 1, 2)
    constant = np.sum(r**2 * (1 + 2 * r)) / np.sum(r**2)
    r = distances(test_key, 2, 1, 2)
    error = np.linalg.norm(r * (1 + 2 * r - constant)) / np.linalg.norm(r * (1 + 2 * r))
    miss = np.abs(distances(test_key, 2, constant, 0) - r).max(1).mean() / 2
    row = table.loc[7, ["kernel_error", "force_error", "trajectory_error"]]
    assert_allclose(row.to_numpy(float), [error, error, miss], rtol=1e-3)


def test_batches_hold_one_shape_and_fit_the_memory():
    sweep = sweep_of("memory = 0.05\n" + LINEAR + "data.runs = [3, 4]\ndata.noise = [0, 0.1]")
    experiments = build_experiments(sweep)[0]
    batches = plan_batches(experiments, sweep.top)
    assert [len(batch.trials) for batch in batches] == [5, 5, 5, 5, 4] * 2
    assert all(len({experiments[p].data.runs for p in b.trials[:, 0]}) == 1 for b in batches)
    assert len({tuple(trial) for batch in batches for trial in batch.trials}) == 48
    with using_plan(ACCELERATOR):
        assert list(map(repr, plan_batches(experiments, sweep.top))) == list(map(repr, batches))


EVERYTHING = """
refine = {steps = 3}
[parameters]
g = 9.8
[system]
order = 2
dimension = 2
snapshots = 5
observed_to = 1
box = [9, inf]
cutoff = 4
normalize = false
field = "0, -g"
terms = ["own.py:Swirl(function=Formula('g * r'))"]
weights = ["Scaled(sender='mass')"]
kernels = [{on = "a", of = "b", kernel = "PowerLaw(g, 2)"}]
alignment = [{on = "b", of = "b", formula = "exp(-r)"}]
[[system.types]]
name = "a"
count = 1
start = "normal"
attributes = {mass = 2}
propulsion = "1 - s"
diffusion = 0.3
[[system.types]]
name = "b"
count = 2
start = "shell"
attributes = {mass = [2, 2]}
drift = [1, 0]
[sweep]
refine = [false, true]
fit = [{}, {basis = "BSpline(3, 8)", terms = [], field = false}]
"""
SWIRL = """
import ipsjax as ips, jax.numpy as jnp
class Swirl(ips.AbstractPairTerm):
    def push(self, pair):
        return pair.distance, jnp.array([-pair.offset[1], pair.offset[0]])
"""


def test_a_config_describes_every_part_of_a_law(tmp_path):
    (tmp_path / "own.py").write_text(SWIRL)
    experiments, files = build_experiments(sweep_of(EVERYTHING, tmp_path))
    truth, types = experiments[0].truth, [0, 1, 1]
    x, v = np.random.default_rng(0).uniform(size=(2, 3, 2))

    def pairs(table, vectors=None):
        return 2 * reference.velocities(table, types, x, normalize=False, vectors=vectors)

    wanted = pairs([[None, lambda r: 9.8 * r**2], [None, None]]) + [0, -9.8]
    wanted += pairs([[None, None], [None, lambda r: np.exp(-r)]], v)
    wanted += pairs([[lambda r: 9.8 * r] * 2] * 2) @ [[0, 1], [-1, 0]]
    wanted += [(1 - np.linalg.norm(v[0])) * v[0], [1, 0], [1, 0]]
    assert_allclose(jax.jit(lambda x, v: truth(0.0, (x, v))[1])(x, v), wanted)
    assert_allclose(truth.diffusion, [0.3, 0])
    assert list(files) == ["own.py"]

    default, blind = (experiment.estimator.options.value for experiment in experiments[:2])
    assert all(
        default[name] for name in ("alignment", "propulsion", "drift", "stochastic", "field")
    )
    assert (default["terms"][0].function, blind["terms"], blind["field"]) == (True, [], None)
    refinements = [experiment.estimator.refinement for experiment in experiments[::2]]
    assert [r and r.value for r in refinements] == [None, {"steps": 3}]

    ips.save(tmp_path / "law.ipsjax", ips.System([[ips.Morse(1, 2, 3)]], cutoff=5))
    text = LINEAR.split("[sweep]")[0].replace("kernels =", 'law = "law.ipsjax"\n#')
    assert build_experiments(sweep_of(text, tmp_path))[0][0].truth.kernels[0][0].r_m == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "parameters.b",
            "data.nosie = [0]\nparameters.b",
            "`data.nosie`; the nearest valid one is 'noise'",
        ),
        (
            "parameters.b",
            "parameters.c = [1]\nparameters.b",
            "`parameters.c` is swept, and no formula",
        ),
        ("parameters.b", "data.runs = [3, 0]\nparameters.b", "at data.runs = 0, .*`data.runs`"),
        ("parameters.b", "data.runs = 3\nparameters.b", "must list values"),
        ("parameters.b", "system.types.x.count = [3]\nparameters.b", "there is no entry 'x'"),
        ("[0, 2, -1e6]", str([*range(5001)]), "10,002 points of 2 trials"),
        ("runs = 3", "runs = [3, 4]", r"listed under \[sweep\]"),
        ("a = 1", "r = 1", "already has a meaning"),
        ("max_steps = 100", "alignment = []", "`alignment` needs `order = 2`"),
        ("max_steps = 100", 'terms = ["Wall()"]', "yet to be learned"),
        ("BSpline(0", "Spline(0", "Cannot read `basis`"),
        ("rates = true\n[fit]", '[fit]\nderivative = "given"', "needs `data.vs`"),
        ("[fit]", "[fit]\npenalty = 1", "acts on a `BSpline` of degree 1"),
        ("[fit]", "[fit]\npenalty = -1", "bad value for `fit.penalty`"),
        ("trials = 2", "runs = [4]", "belongs to the paper's study"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_sweep_is_refused_before_any_work(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        run_sweep(sweep_of(LINEAR.replace(old, new)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_shards_numbered_from_0_or_from_1_cover_the_work_once():
    for first in (0, 1):
        shares = [Shard.parse(f"{n}/3").share(range(7)) for n in range(first, first + 3)]
        assert sorted(unit for share in shares for unit in share) == [*range(7)]
    for text in ("4/3", "0/0", "-1/3", "2"):
        with pytest.raises(ValueError, match="--shard must be"):
            Shard.parse(text)


def test_the_shipped_and_documented_configs_build():
    sweep = sweep_from(read_toml(CONFIGS / "morse_basis.toml"), CONFIGS / "morse_basis.toml")
    experiments = build_experiments(sweep)[0]
    assert all(experiment.estimator.is_pure for experiment in experiments)
    assert experiments[0].as_problem().sample(jax.random.key(0), 3).shape == (3, 8, 2)
    documented = re.search(
        r"```toml\n(.*?)```", (CONFIGS.parent / "docs/studies.md").read_text("utf-8"), re.S
    )
    assert len(build_experiments(sweep_of(documented[1]))[0]) == 4
    # The three widths share each program.
    assert len(plan_batches(experiments, sweep.top)) == len(experiments) // 3


@pytest.mark.slow
def test_three_shards_with_one_killed_give_the_table_of_a_single_run(tmp_path):
    config = CONFIGS / "flock_noise.toml"
    sweep = sweep_from(read_toml(config), config)
    whole, shared = tmp_path / "whole", tmp_path / "shared"
    run_sweep(sweep, whole)
    table = pd.read_csv(whole / "results.csv")
    errors = (
        table.groupby(["system.types.bird.count", "data.noise"])["force_error"].mean().unstack()
    )
    assert (np.diff(errors) > 0).all()
    assert errors.to_numpy().max() < 0.05

    # The second shard has two batches. The first is done here, where it is compiled already,
    # and the job is killed during the other.
    run_sweep(sweep, shared, Shard(2, 6))
    command = [sys.executable, "-m", "ipsjax", "run", config, "-o", shared, "--shard", "2/3"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
        started = job.stderr.readline()
        job.kill()
    assert started == "[1/1] batch-4\n"
    facts = [run_sweep(sweep, shared, Shard(number, 3)) for number in (3, 1)]
    assert [(f["computed"], f["waiting"]) for f in facts] == [(2, 3), (2, 1)]
    assert not (shared / "results.csv").exists()
    assert run_sweep(sweep, shared, Shard(2, 3))["computed"] == 1
    assert (shared / "results.csv").read_bytes() == (whole / "results.csv").read_bytes()
    assert len(list(shared.glob("*.png"))) == 2
    with pytest.raises(ValueError, match="differs in trials"):
        run_sweep(sweep.quick(), shared)
