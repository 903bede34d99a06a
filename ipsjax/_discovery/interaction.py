"""Do the agents affect each other?

They are shown to only if their real neighbours forecast them better than no neighbours do, and
better than each kind of surrogate: the same agents at another time, or in another run. Surrogates
feel the same walls, flows and goals, and so tell as much about those as the real neighbours do.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .bench import FeatureCache, Piece, Trial
from .evidence import Ratio
from .menu import BASIC
from .search import Found, gain
from .steering import group_pieces, is_steered

LEVEL = 0.02
"""The p-value under which agents are said to interact. It is under the usual 0.05, since folds
share what they learn from, which makes standard errors a little too small."""

# The near surrogates are so many horizons earlier: their future then ends before the real past.
_NEAR = 3
_EARLIER = "the same agents a little earlier"


class Test(NamedTuple):
    p_value: float
    null_model: str
    """What the real neighbours had the most trouble to beat."""

    @property
    def passed(self) -> bool:
        return self.p_value < LEVEL


UNTESTED = Test(1.0, "having no neighbours")


def test_interaction(found: Found, spans: Sequence[int]) -> Test:
    """The best of the tests over each of `spans` frames, with Bonferroni's allowance."""
    if found.social is None:
        return UNTESTED
    cache = found.alone.cache
    cache.surrogates = dict(_surrogates(cache))
    social = [piece for piece in found.social.pieces if piece.rule is not None]
    social = [piece for piece in social if piece.name in BASIC] or social
    tests = []
    for frames in spans:
        alone = Trial.empty(cache, frames).settled(found.alone.pieces)
        tests.append(_test(alone, social, LEVEL / len(spans)))
        if tests[-1].p_value < LEVEL / len(spans):
            break
    cache.forget(piece._replace(surrogate=name) for piece in social for name in cache.surrogates)
    best = min(tests)
    return best._replace(p_value=min(1.0, len(spans) * best.p_value))


def _test(alone: Trial, social: list[Piece], level: float) -> Test:
    """The p-value is the largest of those against each null model, so one failure settles it."""
    real = alone.changed(social)

    cache = alone.cache

    def null_models() -> Iterator[tuple[str, Ratio]]:
        yield UNTESTED.null_model, gain(alone, real)
        # Each run may have a goal of its own, which only a surrogate from that run would feel.
        if _EARLIER not in cache.surrogates or is_steered(real):
            group = group_pieces(cache)
            yield "the group's mean motion", gain(alone.changed(group), real.changed(group))
        for name, scenes in cache.surrogates.items():
            null_model = alone.changed(piece._replace(surrogate=name) for piece in social)
            yield name, gain(null_model, real, scenes[cache.scenes.scene] >= 0)

    worst = Test(0.0, "")
    for name, saved in null_models():
        worst = max(worst, Test(saved.chance(), name))
        if worst.p_value >= level:
            break
    return worst


def _surrogates(cache: FeatureCache) -> Iterator[tuple[str, Int[np.ndarray, " m"]]]:
    run, frame = cache.split.moments.T
    runs = np.unique(run)

    def nearest(runs: np.ndarray, frames: np.ndarray) -> Int[np.ndarray, " m"]:
        """The scene of each run that is nearest to each frame."""
        first = np.searchsorted(run, runs)
        end = np.searchsorted(run, runs, "right")
        stride = frame.max() + 1
        after = np.searchsorted(run * stride + frame, runs * stride + frames.clip(0, stride - 1))
        return after.clip(first, end - 1)

    if len(runs) > 1:
        following = runs[(np.searchsorted(runs, run) + 1) % len(runs)]
        far = "the agents of another run", nearest(following, frame)
    else:
        far = "the same agents at a distant time", np.roll(np.arange(len(run)), len(run) // 3)
    # Never later: where the others will soon be gives away where the agent itself is going.
    earlier = nearest(run, frame - _NEAR * cache.split.horizon)
    apart = frame - frame[earlier] >= cache.split.horizon
    if apart.mean() > 0.5:
        yield _EARLIER, np.where(apart, earlier, -1)
    yield far
