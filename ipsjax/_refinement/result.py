"""What `refine` returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._model.systems import AbstractSystem


class Refinement(eqx.Module):
    """A refined law and its history. Entry 0 of each array is the starting system.

    Attributes:
        system: The best system seen, which is the starting one if nothing beat it.
        train_loss: The loss on each step's batch.
        held_out_loss: The loss on windows that were not trained on.
        rejected: Whether the step diverged and was taken back.
        best_step: The step that gave `system`.
        window: The intervals in a window.
        notes: Why it stopped, and anything that was left out.
        type_names: A name for each type; `None` if it was saved in version 1.
    """

    system: AbstractSystem
    train_loss: Float[np.ndarray, " steps"]
    held_out_loss: Float[np.ndarray, " steps"]
    rejected: Bool[np.ndarray, " steps"]
    best_step: int
    window: int
    notes: tuple[str, ...]
    type_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __str__(self) -> str:
        losses, steps = self.held_out_loss, len(self.held_out_loss) - 1
        outcome = (
            f"Nothing beat the starting system in {steps} steps (held-out loss {losses[0]:.3g})."
        )
        if self.best_step:
            outcome = (
                f"Held-out loss fell from {losses[0]:.3g} to {losses[self.best_step]:.3g}, at "
                f"step {self.best_step} of {steps}."
            )
        lines = [outcome, *self.notes]
        if count := int(self.rejected.sum()):
            lines.append(f"Steps that diverged and were rejected: {count}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)
