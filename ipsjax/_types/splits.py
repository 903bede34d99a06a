"""Ways to cut a type in two, from how each agent's residuals pull on the law."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from .regression import FOLDS, Labels, Regression, Trial, whitening_of

# Rounds of fitting two laws and sorting the agents between them. Few more agents move later.
_ROUNDS = 3


def splits_of(regression: Regression, trial: Trial, most: int) -> list[Labels]:
    """The `most` that promise best as receivers, and half as many as senders."""
    columns = regression.columns(trial.labels)
    ridge = np.diag(regression.ridge(trial.count))
    as_senders = _sender_scores(regression, trial)
    received = []
    sent = []
    for k in np.flatnonzero(np.bincount(trial.labels) > 1):
        members = np.flatnonzero(trial.labels == k)
        own = columns[members]
        residual = trial.residual[members]
        halves = trial.scores[members].reshape(len(members), 2, FOLDS // 2, -1).sum(2)
        for _, side in _cuts(halves):
            gain, side = _sorted_between(own, residual, ridge, side)
            received.append((gain, members[side]))
        if as_senders is not None:
            sent += [(gain, members[side]) for gain, side in _cuts(as_senders[members])]
    found: dict[bytes, Labels] = {}
    for proposals, room in ((received, most), (sent, most + (most + 1) // 2)):
        for _, leaving in sorted(proposals, key=lambda proposal: -proposal[0]):
            labels = trial.labels.copy()
            labels[leaving] = trial.count
            if len(found) < room:
                found.setdefault(signature(labels), labels)
    return list(found.values())


def signature(labels: Labels) -> bytes:
    """The same for two labellings that group the agents alike."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse].tobytes()


def _cuts(halves: Float[np.ndarray, "n 2 C"]) -> Iterator[tuple[float, Bool[np.ndarray, " n"]]]:
    """Along the two directions in which the agents differ most steadily; and the oddest alone."""
    if not halves.shape[-1]:
        return
    first, second = (halves - halves.mean(0)).swapaxes(0, 1)
    scores = first + second
    directions = np.linalg.eigh(first.T @ second + second.T @ first)[1].T[::-1]
    sides = [_two_means(scores @ direction) for direction in directions[:2]]
    sides.append(np.arange(len(scores)) == np.sum(first * second, 1).argmax())
    for side in sides:
        share = side.mean()
        yield float(np.sum(scores[side].sum(0) ** 2) / (share * (1 - share))), side


def _two_means(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    order = np.argsort(values)
    count = len(values)
    below = np.arange(1, count)
    between = np.cumsum(values[order] - values.mean())[:-1] ** 2 / (below * (count - below))
    return np.argsort(order) > between.argmax()


def _sorted_between(
    columns: Float[np.ndarray, "n T d C"],
    residual: Float[np.ndarray, "n T d"],
    ridge: Float[np.ndarray, "C C"],
    side: Bool[np.ndarray, " n"],
) -> tuple[float, Bool[np.ndarray, " n"]]:
    """Two-means with a regression for each mean. Also the fall in the squared residuals."""
    agents = len(columns)
    size = columns.shape[-1]
    columns = columns.reshape(agents, -1, size)
    residual = residual.reshape(agents, -1)
    flat = columns.reshape(-1, size)
    whole = flat.T @ flat
    vectors = np.einsum("nrc,nr->nc", columns, residual)
    for _ in range(_ROUNDS):
        side = side if side.mean() <= 0.5 else ~side
        few = columns[side].reshape(-1, size)
        part = few.T @ few
        laws = []
        for matrix, group in ((whole - part, ~side), (part, side)):
            whitening = whitening_of(matrix + ridge)
            laws.append(whitening.T @ (whitening @ vectors[group].sum(0)))
        change = (flat @ np.transpose(laws)).reshape(agents, -1, 2)
        gains = 2 * vectors @ np.transpose(laws) - np.einsum("nrk,nrk->nk", change, change)
        moved = gains[:, 1] > gains[:, 0]
        if moved.all() or not moved.any() or (moved == side).all():
            break
        side = moved
    return float(np.where(side, gains[:, 1], gains[:, 0]).sum()), side


def _sender_scores(regression: Regression, trial: Trial) -> Float[np.ndarray, "N 2 C"] | None:
    """The pull of the others' residuals on each agent's effect, whitened, in each half."""
    space = regression.pair_space
    count = trial.count
    if regression.items is None or not space.size:
        return None
    agents = len(trial.labels)
    size = space.shape[1]
    half = regression.fold >= FOLDS // 2
    group = np.eye(2 * count)[half * count + trial.labels[:, None]] * regression.root[..., None]
    weighted = (trial.residual[..., None] * group[:, :, None]).reshape(-1, 2 * count)
    pulls = (regression.design.by_sender.T @ weighted).reshape(agents, -1, 2, count)
    pulls = np.moveaxis(pulls, 1, -1) @ space
    columns = regression.columns(trial.labels)
    ridge = np.diag(regression.ridge(count)[:size])
    for k, l in np.ndindex(count, count):
        block = columns[trial.labels == k, ..., l * size : (l + 1) * size].reshape(-1, size)
        senders = trial.labels == l
        pulls[senders, :, k] = pulls[senders, :, k] @ whitening_of(block.T @ block + ridge).T
    return pulls.reshape(agents, 2, -1)
