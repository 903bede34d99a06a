"""A study's units of work. Each depends only on the config and its own name."""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._diagnostics.errors import kernel_error, trajectory_error
from .._diagnostics.smoothing import smooth
from .._learning.coercivity import coercivity_constants
from .._learning.distances import DistanceDistribution, distance_distribution
from .._learning.equations import normal_equations
from .._learning.fit import fit
from .._learning.values import values_of
from .._model.bases.piecewise import PiecewisePolynomial
from .._model.kernels import Tabulated
from .._model.trajectories import Trajectories
from .._refinement.refine import refine
from .._simulation.noise import additive_noise, multiplicative_noise
from .._simulation.simulate import simulate
from .config import Config
from .problem import build_problem

Cell = dict[str, Any]

CASES = ("training start", "new start", "more agents")
VELOCITIES = ("exact", "differenced")
NOISE = {"additive": additive_noise, "multiplicative": multiplicative_noise}
TRIMS = [1e-3, 0.0]
_BINS, _BATCH = 20_000, 2048
_RHO = ("edges", "counts", "low", "high")


class Study:
    def __init__(self, config: Config, stored: Callable[[str], Cell]) -> None:
        self.config, self._stored = config, stored
        self.problem = build_problem(config.system)
        self.larger = build_problem(config.system, config.prediction.agents_factor)
        self._truths: dict[tuple[str, int], list[Trajectories]] = {}
        types, codes = range(len(self.problem.type_names)), self.problem.system._types or ()
        self.pairs = [
            (k, l) for k, l in itertools.product(types, repeat=2) if codes.count(l) > (k == l)
        ]

    def cells(self) -> dict[str, Callable[[], Cell]]:
        config, work = self.config, functools.partial
        found: dict[str, Callable[[], Cell]] = {"rho": self._rho}
        for runs in sorted({*config.runs, *(config.noise.runs if config.noise else ())}):
            for trial in range(config.trials):
                if runs in config.runs:
                    found[f"learn-{runs}-{trial}"] = work(self._learn, runs, trial)
                if config.noise and runs in config.noise.runs:
                    found[f"noise-{runs}-{trial}"] = work(self._noisy, runs, trial)
        found["coercivity"] = self._coercivity
        trials = range(config.refine.trials if config.refine else 0)
        return found | {f"refine-{trial}": work(self._refined, trial) for trial in trials}

    def noise_levels(self) -> list[tuple[str, float]]:
        return [
            (model, level) for model in NOISE for level in getattr(self.config.noise, model, ())
        ]

    def intervals(self, runs: int) -> int:
        estimator = self.config.estimator
        return math.ceil(estimator.scale * (runs / math.log(runs)) ** estimator.exponent)

    @functools.cached_property
    def rho(self) -> DistanceDistribution:
        cell = self._stored("rho")
        return DistanceDistribution(*(cell[key] for key in _RHO))

    def grid(self, k: int, l: int) -> np.ndarray:
        """Where a kernel is drawn: over all but the last thousandth of its ρ."""
        below = np.cumsum(self.rho.counts[k, l])
        return np.linspace(0, self.rho.edges[1 + np.searchsorted(below, 0.999 * below[-1])], 513)[
            1:
        ]

    def _key(self, *name: Any) -> Array:
        return jax.random.fold_in(jax.random.key(self.config.seed), zlib.crc32(repr(name).encode()))

    def _simulate(self, system: Any, x0: Any, ts: Any, throw: bool = True) -> Trajectories:
        section, devices = self.config.system, self.config.devices
        options: dict[str, Any] = {"rtol": section.rtol, "atol": section.atol, "max_steps": 2**16}
        return jax.tree.map(
            np.asarray, simulate(system, x0, ts, **options, devices=devices, throw=throw)
        )

    def _data(self, runs: int, *name: Any) -> Trajectories:
        # Never fewer than a prediction has, so that small batches share its compilation.
        x0 = self.problem.sample(self._key(*name), max(runs, self.config.prediction.starts))
        return self._simulate(self.problem.system, x0, self.problem.ts)[:runs]

    def _batches(self, runs: int, name: str) -> Iterator[Trajectories]:
        for first in range(0, runs, _BATCH):
            yield self._data(min(_BATCH, runs - first), name, first)

    def _distances(self, data: Trajectories) -> DistanceDistribution:
        return distance_distribution(data, bins=_BINS, r_max=self.config.estimator.r_max)

    def _rho(self) -> Cell:
        parts = map(self._distances, self._batches(self.config.rho_runs, "rho"))
        rho = functools.reduce(DistanceDistribution.__add__, parts)
        return {key: getattr(rho, key) for key in _RHO}

    def _estimate(self, data: Trajectories) -> Any:
        estimator = self.config.estimator
        basis = PiecewisePolynomial(estimator.degree, self.intervals(len(data.xs)), estimator.r_max)
        return normal_equations(data, basis, devices=self.config.devices).solve()

    def _smoothed(self, system: Any) -> Any:
        """With tables padded to one length, so that every M shares one compiled solver."""
        runs = self.config.runs + (self.config.noise.runs if self.config.noise else [])
        length = max(2, *map(self.intervals, runs))

        def padded(table: Any) -> Tabulated:
            step = (table.r_max - table.r_min) / (len(table.values) - 1)
            values = np.pad(table.values, (0, length - len(table.values)), "edge")
            return Tabulated(values, table.r_min, table.r_min + step * (length - 1))

        system = smooth(system)
        kernels = tuple(tuple(k and padded(k) for k in row) for row in system.kernels)
        return eqx.tree_at(lambda s: s.kernels, system, kernels)

    def _error(self, system: Any) -> float:
        return kernel_error(system, self.problem.system, self.rho)

    def _curves(self, system: Any, data: Trajectories) -> Cell:
        curves = [values_of(system.kernels[k][l], self.grid(k, l)) for k, l in self.pairs]
        return {"curves": np.array(curves), "counts": self._distances(data).counts.astype(np.int64)}

    def _two_legs(self, system: Any, x0: np.ndarray) -> list[Trajectories]:
        """Over the training interval, then on to the prediction time."""
        ts = self.problem.ts
        early = self._simulate(system, x0, ts, False)
        failed: Any = np.isnan(early.xs[:, -1:]).any((2, 3), keepdims=True)
        later = np.linspace(ts[-1], self.problem.horizon, len(ts))
        late = self._simulate(system, np.where(failed[:, 0], x0, early.xs[:, -1]), later, False)
        return [early, late.replace(xs=np.where(failed, np.nan, late.xs))]

    def _predictions(self, system: Any, clean: Trajectories, trial: int) -> Cell:
        """Errors of shape (case, interval, start), and the first start's paths."""
        count, errors, paths = self.config.prediction.starts, [], Cell()
        for number, case in enumerate(CASES):
            problem = self.larger if case == "more agents" else self.problem
            if case == "training start":
                true = self._two_legs(problem.system, clean.xs[np.arange(count) % len(clean.xs), 0])
            elif (true := self._truths.get((case, trial), [])) == []:
                x0 = np.asarray(problem.sample(self._key(case, trial), count))
                true = self._truths[case, trial] = self._two_legs(problem.system, x0)
            found = self._two_legs(system.with_types(problem.system.types), true[0].xs[:, 0])
            errors.append(
                [trajectory_error(*leg, per_run=True) for leg in zip(found, true, strict=True)]
            )
            both = [np.concatenate([a.xs[0], b.xs[0, 1:]]) for a, b in (true, found)]
            paths |= {f"paths{number}": np.array(both), "ts": np.r_[true[0].ts, true[1].ts[1:]]}
        return {"trajectory_errors": np.array(errors)} | (paths if trial == 0 else {})

    def _learn(self, runs: int, trial: int) -> Cell:
        data = self._data(runs, "train", runs, trial)
        raw = dict(zip(VELOCITIES, map(self._estimate, (data, data.replace(vs=None))), strict=True))
        errors = [[self._error(s), self._error(self._smoothed(s))] for s in raw.values()]
        chosen = self._smoothed(raw[self.config.estimator.velocities])
        return (
            {"errors": np.array(errors)}
            | self._curves(chosen, data)
            | self._predictions(chosen, data, trial)
        )

    def _noisy(self, runs: int, trial: int) -> Cell:
        assert self.config.noise is not None
        clean, cell, errors = self._data(runs, "train", runs, trial), Cell(), []
        for model, level in self.noise_levels():
            data = NOISE[model](clean, level, self._key(model, runs, trial))
            system = self._smoothed(self._estimate(data))
            errors.append(self._error(system))
            if (
                runs == self.config.noise.drawn_runs
                and level == getattr(self.config.noise, model)[-1]
            ):
                drawn = self._curves(system, data) | (
                    {} if trial else self._predictions(system, clean, 0)
                )
                cell |= {f"{model} {key}": value for key, value in drawn.items()}
        return cell | {
            "errors": np.array([*errors, self._error(self._smoothed(self._estimate(clean)))])
        }

    def _coercivity(self) -> Cell:
        """On uniform partitions of each pair's own range."""
        section, degree = self.config.coercivity, self.config.estimator.degree

        def snapshots(batch: Trajectories) -> Trajectories:
            # Each run starts counting one later, so that all times keep their weight.
            kept = np.indices(batch.xs.shape[:2]).sum(0) % section.every == 0
            return batch.replace(ts=batch.ts[:1], xs=batch.xs[kept][:, None], vs=None)

        spaces: list[Any] = [
            [
                [PiecewisePolynomial(degree, n, r) if r > 0 else None for r in row]
                for row in self.rho.high
            ]
            for n in section.intervals
        ]
        constants = coercivity_constants(
            lambda: map(snapshots, self._batches(section.runs, "coercivity")), spaces, TRIMS
        )
        return {"constants": constants}

    def _refined(self, trial: int) -> Cell:
        section, devices = self.config.refine, self.config.devices
        assert section is not None
        data, new = (
            self._data(section.runs, "refine", trial),
            self._data(section.runs, "test", trial),
        )
        data = data.replace(ts=data.ts[:: section.every], xs=data.xs[:, :: section.every], vs=None)
        before = fit(data, devices=devices).system
        options: dict[str, Any] = {
            "steps": section.steps,
            "window": section.window,
            "devices": devices,
        }
        systems = before, refine(before, data, **options, seed=trial, progress=False).system
        paths = (self._simulate(s, new.xs[:, 0], new.ts, False) for s in systems)
        return {
            "errors": np.array(
                [list(map(self._error, systems)), [trajectory_error(p, new) for p in paths]]
            )
        }
