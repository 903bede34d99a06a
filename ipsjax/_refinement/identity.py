"""What a checkpoint must share with the call that resumes it.

An optimiser or a kernel may be any function, so each is known by what it does on a probe.
"""

import hashlib
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._learning.rows import predicted_rates
from .._model.frame import Snapshot
from .._model.systems import geometry_for
from .._runtime.static import with_static_shown
from .objective import Objective

# Probes agree to this share of their size on any machine, unless something real differs.
_ROUNDING = 1e-8
# The most updates of an optimiser that are compared: a second's work.
_MOST_UPDATES = 500
# The snapshots in which a law is probed, and how far its parameters are moved for that. A
# kernel that starts at 0 would otherwise hide what multiplies it.
_SNAPSHOTS, _SHIFT = 4, 0.01


class Identity(NamedTuple):
    identity: str
    """A digest of the arrays and numbers: the system's, the data's and the plan's."""
    settings: str
    """JSON of what has no array."""
    forces: Float[np.ndarray, " n"]
    updates: Float[np.ndarray, "steps 2"]
    """Empty for the default optimiser."""

    def difference(self, other: "Identity") -> str:
        """What `other` is from, in words; empty if it is the same."""
        if self.identity != other.identity:
            return "another system, data, window, batch size, seed or tolerance"
        mine, theirs = json.loads(self.settings), json.loads(str(other.settings))
        for name in mine:
            if mine[name] != theirs.get(name, mine[name]):
                return f"a refinement with another `{name}`"
        if not _close(self.forces, other.forces):
            return "another law"
        # A longer run may resume a shorter one.
        steps = max(1, min(len(self.updates), len(other.updates)))
        same = _close(self.updates[:steps], other.updates[:steps])
        return "" if same else "another optimiser or learning rate"


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    floor = _ROUNDING * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, _ROUNDING, floor, equal_nan=True)


def identify(
    arrays: object, objective: Objective, optimizer: optax.GradientTransformation | None, steps: int
) -> Identity:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(with_static_shown(arrays)):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float):
            digest.update(np.ascontiguousarray(leaf, float).data)
    system = objective.parameters.template
    settings = {name: getattr(system, name) for name in ("normalize", "cutoff", "box")}
    settings["field"] = system.field is None
    settings["nearest"] = system._nearest
    settings["types"] = system._types
    settings["frozen`, `positive` or `tie"] = objective.parameters.places
    settings["solver"] = type(objective.settings.solver).__name__
    settings["method"] = objective.levels is None
    settings["precision"] = objective.single
    updates = np.zeros((0, 2)) if optimizer is None else _updates(optimizer, steps)
    return Identity(digest.hexdigest(), json.dumps(settings), _forces(objective), updates)


def _forces(objective: Objective) -> Float[np.ndarray, " n"]:
    theta, paths = objective.parameters.start, objective.paths
    system = objective.parameters.system(theta + _SHIFT * (np.abs(theta).mean() or 1))
    # The snapshots in which most agents are seen.
    counts = np.isfinite(paths.starts[..., 0]).sum(-1)
    where = np.unravel_index(np.argsort(-counts, None, "stable")[:_SNAPSHOTS], counts.shape)
    attributes = jax.tree.map(lambda a: np.broadcast_to(a, paths.xs.shape[:3]), paths.attributes)
    every = Snapshot(paths.ts, paths.starts, paths.vs, attributes)
    snapshots = jax.tree.map(lambda a: a[where][None], every)
    return np.ravel(predicted_rates(system, geometry_for(system, paths.xs), snapshots))


def _updates(optimizer: optax.GradientTransformation, steps: int) -> Float[np.ndarray, "steps 2"]:
    """On a bowl, at random points over four decades, so that clipping and decay show."""

    def bowl(z: Array) -> Array:
        return jnp.sum(z**2) / 2

    optimizer, rng = optax.with_extra_args_support(optimizer), np.random.default_rng(0)
    state, found = optimizer.init(jnp.zeros(2)), []
    with jax.disable_jit():
        for _ in range(int(np.clip(steps, 1, _MOST_UPDATES))):
            z = jnp.asarray(rng.normal(size=2) * 10 ** rng.uniform(-2, 2))
            update, state = optimizer.update(z, state, z, value=bowl(z), grad=z, value_fn=bowl)
            found.append(update)
    return np.array(found)
