"""What a recording's own file calls its runs and its agents."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Int


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Names:
    """A pytree with no leaves, which is empty again after any transform.

    Names in jit's cache key would compile everything anew for each recording. Names that were
    carried along but left out of the key would end up on the results of another recording.
    """

    runs: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    codes: Int[np.ndarray, "M #L N"] | None = None
    """The place in `ids` of the agent in each slot. It changes in time if tracks share slots."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[()]) -> "Names":
        return cls()

    def fitting(self, shape: tuple[int, ...]) -> "Names":
        """Those that still apply to positions of this shape."""
        runs, length, agents = shape[:3]
        run_names = self.runs if len(self.runs) == runs else ()
        shapes = [(runs, 1, agents), (runs, length, agents)]
        if self.codes is not None and self.codes.shape in shapes:
            return Names(run_names, self.ids, self.codes)
        return Names(run_names)

    def of_runs(self, chosen: Int[np.ndarray, " m"]) -> "Names":
        runs = tuple(self.runs[run] for run in chosen) if self.runs else ()
        return Names(runs, self.ids, None if self.codes is None else self.codes[chosen])

    def of_snapshots(self, chosen: Int[np.ndarray, "M K"]) -> "Names":
        if self.codes is None or self.codes.shape[1] == 1:
            return self
        return Names(self.runs, self.ids, np.take_along_axis(self.codes, chosen[..., None], 1))
