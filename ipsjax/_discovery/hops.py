"""Rolling forward a law that holds at a time scale: one horizon at a hop."""

import numpy as np
from jaxtyping import Float

from .._learning.findings import Response
from .._model.systems import AbstractSystem, acting_terms
from .crowd import AgentStates, has_neighbours, links_of, rule_in
from .features import pushes_of, values_in
from .scenes import Scenes
from .start import Start, slowness

# In a long sample, agents look about them so often in a horizon, or they would pass through walls.
_LOOKS = 4


def forces_in(system: AbstractSystem, agents: AgentStates) -> Float[np.ndarray, "n d terms"]:
    """That of each of the system's acting terms. None may read attributes or the time."""
    terms = acting_terms(system)
    forces = np.zeros((*agents.x.shape, len(terms)))
    social = has_neighbours(system)
    rule = rule_in(system)
    for k in np.unique(agents.kind):
        rows = np.flatnonzero(agents.kind == k)
        own = agents.only(rows)
        links = links_of(own, agents, rule, system.box) if social else None
        for n, term in enumerate(terms):
            for l, pushed in pushes_of(term, own, agents, links):
                function = term.function_for(k, k if l is None else l)
                if function is not None:
                    vectors = np.einsum("cp,cdp->dp", values_in(function, pushed), pushed.vectors)
                    sums = [np.bincount(pushed.receiver, along, len(rows)) for along in vectors]
                    forces[rows, :, n] += np.transpose(sums)
    return forces


def hop(system: AbstractSystem, response: Response, scenes: Scenes) -> Float[np.ndarray, "n H d"]:
    """The positions that are expected in each frame up to the horizon."""
    start = Start(system.order, response.lag, response.step)
    past = scenes.past
    agents = AgentStates.of(scenes, start)
    columns = np.concatenate([forces_in(system, agents), start.memories(past, response.memory)], -1)
    slow = slowness(agents.v, response.slow[scenes.kind])
    columns = np.concatenate([columns, columns * slow[:, None, None]], -1)
    if columns.shape[-1] != response.gains.shape[-1]:
        raise ValueError(
            "`model` must have the terms that `discover` gave it. To forecast with another "
            "system, pass the system itself."
        )
    times = response.step * np.arange(1, response.gains.shape[2] + 1)
    paths = agents.x[:, None] + times[None, :, None] * agents.v[:, None]
    table = np.searchsorted(response.memory, scenes.age, "right")
    for k, known in np.unique(np.c_[scenes.kind, table], axis=0):
        rows = (scenes.kind == k) & (table == known)
        paths[rows] += (columns[rows] @ response.gains[k, known].T).swapaxes(1, 2)
    return paths


def rolled(
    system: AbstractSystem,
    response: Response,
    scenes: Scenes,
    frames: int,
    rng: np.random.Generator | None = None,
) -> Float[np.ndarray, "n frames+1 d"]:
    """Positions from the moment on. With `rng`, each hop gets errors like the law's own."""
    horizon = response.gains.shape[2]
    stride = horizon if rng is None or frames <= horizon else max(1, horizon // _LOOKS)
    values, vectors = np.linalg.eigh(response.covariance[:, :stride, :stride])
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    path = [scenes.past[:, -1:]]
    for _ in range(0, frames, stride):
        ahead = hop(system, response, scenes)[:, :stride]
        if rng is not None:
            common = rng.normal(size=(scenes.scene.max() + 1, len(roots), *ahead.shape[1:]))
            share = response.together[scenes.kind, stride - 1, None, None]
            kicks = np.sqrt(share) * common[scenes.scene, scenes.kind]
            kicks += np.sqrt(1 - share) * rng.normal(size=ahead.shape)
            ahead += roots[scenes.kind] @ kicks
        path.append(ahead)
        past = np.concatenate([scenes.past[:, stride:], ahead], 1)
        scenes = scenes._replace(past=past, age=scenes.age + stride)
    return np.concatenate(path, 1)[:, : frames + 1]
