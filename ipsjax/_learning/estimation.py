"""A fit, as a row of stages."""

import dataclasses

from .._model.systems import AbstractSystem, components_of
from .._model.trajectories import Trajectories
from .layout import Layout
from .sources import Source
from .stages.diagnosis import diagnose_recording
from .stages.mending import MendedSource
from .stages.observation import choose_scheme
from .stages.placement import place_bases
from .stages.request import Request
from .stages.sampling import within_budget
from .stages.shapes import with_shapes
from .stages.solution import solve_law
from .stages.survey import survey
from .stages.verdict import Verdict, assess


def estimate(source: Source, layout: Layout, request: Request) -> Verdict:
    mended = MendedSource(source, request.mending)
    source, used = within_budget(mended, layout, request)
    settled = all(component.is_settled for component in layout.components)
    pilots = request.validated or request.stochastic or not settled
    diagnosis = diagnose_recording(source, request, pilots)
    scheme = choose_scheme(layout, diagnosis, request)
    layout = with_shapes(layout, scheme, diagnosis.sample, request.resources)
    surveyed = survey(source, layout, scheme)
    placement = place_bases(layout, scheme, surveyed.coverages, diagnosis, request)
    solution = solve_law(source, placement, surveyed.coverages, diagnosis, request)
    # Batches may each have their own agents, and the law is then for none of them.
    solution = solution._replace(system=_on_the_agents(solution.system, mended.whole))
    repairs = mended.repairs()
    fit, urgent = assess(mended.first, repairs, solution, placement, surveyed, diagnosis, request)
    return Verdict(dataclasses.replace(fit, choices=fit.choices | used), urgent)


def _on_the_agents(system: AbstractSystem, data: Trajectories | None) -> AbstractSystem:
    """With those attributes of the data's agents that the law reads and that never change."""
    read = {name for component in components_of(system) for name in component.attributes}
    given = {} if data is None else data.attributes
    return system.with_attributes(
        {name: a for name, a in given.items() if name in read and a.ndim == 1}
    )
