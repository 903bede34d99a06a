"""Friction and self-propulsion."""

from ..states import Agent
from .base import AbstractAgentTerm, Push, Variable, Wording, axes_of


class Propulsion(AbstractAgentTerm):
    """γ(|v|) v. A second-order system's `propulsion`."""

    name = _home = "propulsion"
    _form = "velocity"
    needs = ("velocity",)
    variables = (Variable("speed s", "{length}/{time}", radial=True),)
    regular = True

    def push(self, agent: Agent) -> Push:
        return agent.speed, agent.velocity

    def wording(self, part: int) -> Wording:
        signs = ("brakes", "drives")
        return Wording("propulsion", None, axes_of(self), "γ(s)", "thrust s·γ(s)", signs)
