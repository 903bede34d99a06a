"""The estimator's front door."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

from .._model.bases.base import AbstractBasis, factors_of
from .._model.geometry import Normalize
from .._model.kernels import Kernel
from .._model.terms.base import AbstractTerm
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._runtime import checks
from .._runtime.devices import Devices
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import in_double, is_eager
from .assembly.planning import make_resources
from .auto.estimator import Search
from .auto.priors import is_smooth
from .budget import as_budget
from .cost import cost_of_all_pairs
from .derivatives.names import Derivative
from .estimation import estimate
from .mending import Mending
from .result import Fit, FitWarning
from .sources import Data, Source, with_any_agents
from .specification import Bases, Model, TypePair, make_layout
from .stages.request import Request
from .stages.verdict import Verdict

# A warning is about the line that called `fit`, which lies beyond its decorator.
_CALLER = 3


@on_any_mesh
def fit(
    data: Data,
    *,
    basis: Bases | None = None,
    order: int = 1,
    stochastic: bool = False,
    normalize: Normalize = True,
    cutoff: float | None = None,
    alignment: Bases | bool = False,
    propulsion: AbstractBasis | bool = False,
    drift: bool = False,
    field: Field | None = None,
    fixed: Mapping[TypePair, Kernel | None] | None = None,
    absent: Iterable[TypePair] = (),
    tie: Iterable[TypePair] | bool = False,
    nearest: int | None = None,
    distance: bool = True,
    terms: Sequence[AbstractTerm] = (),
    weights: Sequence[AbstractWeight] = (),
    derivative: Derivative = None,
    noise: float | None = None,
    fill_gaps: bool | None = None,
    drop_strays: bool | None = None,
    undo_swaps: bool | None = None,
    intervals: int | None = None,
    trim: float | None = None,
    penalty: float | str | None = None,
    validate: bool = False,
    folds: int = 16,
    budget: float = 1,
    chunk_size: int | None = None,
    memory: float | None = None,
    strategy: str | None = None,
    precision: str = "double",
    devices: Devices = None,
    distributed: bool | None = None,
) -> Fit:
    """Minimise Σ_snapshots Σ_i |ẋ_i − f_φ(x)_i|² / N_{type of i} over the kernels φ.

    Here ẋ_i is agent i's observed velocity, and f_φ(x)_i is the one that a `System` with the
    kernels φ gives it. At second order, both are accelerations.

    With no `basis` everything is chosen from the data, by validation. With a basis and
    no `penalty` it is plain least squares: the paper's estimator. It computes in
    float64 whatever `jax_enable_x64` says.

    ```python
    truth = ips.System([[lambda r: 1 - 1 / r]])
    starts = np.random.default_rng(0).normal(size=(8, 5, 2))
    data = ips.simulate(truth, starts, np.linspace(0, 1, 11))

    fit = ips.fit(data, basis=ips.FunctionBasis([lambda r: 1.0, lambda r: 1 / r]))
    assert np.allclose(fit.estimate().kernel.coefficients, [1, -1])
    ```

    Args:
        data: Trajectories; or, for more than fits in memory, a list of batches or a
            function that yields them anew at each call.
        basis: One basis for all pairs of types, or a table with `None` where absent.
        order: 2 learns accelerations, and returns a `SecondOrderSystem`.
        stochastic: The motion is a drift plus thermal noise, which at second order acts
            on the velocity. Also learn its diffusion, apart from the localisation noise.
        normalize: `False` drops the factor 1 / N_l, and `"neighbours"` divides by the
            agent's number of neighbours in its place.
        cutoff: Agents this far apart do not interact; neighbours are then searched.
        alignment: At second order, also learn kernels on v_j − v_i: `True` or bases.
        propulsion: At second order, also learn γ(|v|) v: `True` or a basis.
        drift: Also learn a uniform velocity (or acceleration) for each type.
        field: A known external field (t, x) → vector, which is subtracted.
        fixed: Known distance kernels, as `{(k, l): kernel}`; types by number or name.
        absent: The pairs (k, l) in which type l has no effect on type k.
        tie: The pairs (k, l) for which φ_kl = φ_lk, or `True` for all.
        nearest: Each agent feels only so many of its nearest neighbours, of any type.
        distance: `False` learns no distance kernel, for a law of other terms alone.
        terms: Further forces, known or to be learned, such as `LearnedField()` or `Wall()`.
        weights: Factors on all that one agent does to another, such as `BlindAngle()`.
        derivative: `"given"`, `"forward"`, `"central"`, `"central5"`, `"central7"`,
            `"central9"`, `"weak"`, a number of points, or a scheme. By default given
            rates are used. Failing those, an explicit basis gets the paper's forward
            difference (9 points at second order), and otherwise the scheme is chosen.
        noise: The standard deviation of the noise in a position, if known.
        fill_gaps: An agent that is briefly not seen still acts on the others. This and the
            next two are on by default, unless there is a `basis`.
        drop_strays: Set aside the points that jump out of a track and back.
        undo_swaps: Give two tracks that traded identities their own again.
        intervals: The number of spline intervals, in place of choosing it.
        trim: The share of the distances at each end over which a kernel is continued
            and not fitted, in place of choosing it.
        penalty: The strength of the splines' roughness penalty, as a multiple of what
            the evidence suggests; `"auto"` chooses it.
        validate: With an explicit basis, also find bands, held-out R² and coercivity.
        folds: The most groups into which the data are split for validation.
        budget: The work that may be done, as a multiple of about a minute of one core. Data that
            would take more are sampled, and `fit.choices["data"]` says so. The model is the same.
        chunk_size: Snapshots in one step of the assembly.
        memory: Bytes that those steps may hold, in place of `chunk_size`.
        strategy: `"scatter"` or `"dense"` assembly, in place of choosing by cost.
        precision: `"mixed"` computes features in float32 and sums them in float64.
        devices: Shard the snapshots over `"all"` devices, a number of them, or a list.
        distributed: Whether `data` is one process's share under `jax.distributed`, to
            be summed with the others'. By default it is, if there are several.

    Returns:
        The law, as `fit.system`, with its bands, scores and warnings.

    Raises:
        ValueError: If an argument does not suit the data, or there are too few snapshots to
            take rates from.
        TypeError: If `data` are traced. Under `jit`, use `normal_equations`.

    Warns:
        FitWarning: For each reason to doubt the law. With a `basis`, only for those that
            concern the data; the rest are in `fit.warnings`.
    """
    model = Model.among(locals())
    if not is_eager():
        raise TypeError(
            "`fit` cannot run under jit, vmap or grad, since its choices set the shapes. Call it "
            "outside, or use `normal_equations(data, basis).solve()`."
        )
    mending = Mending(
        *(basis is None if on is None else bool(on) for on in (fill_gaps, drop_strays, undo_swaps))
    )
    if basis is not None and (intervals is not None or trim is not None):
        raise ValueError("`intervals` and `trim` are for the chosen basis; got a `basis` too.")
    if trim is not None and checks.positive("trim", trim, or_zero=True) >= 0.5:
        raise ValueError(f"`trim` must be a share below 0.5, got {trim!r}.")
    strength = None
    if penalty not in (None, "auto"):
        strength = checks.positive("penalty", penalty, or_zero=basis is not None)
    budget = as_budget(budget)
    resources = make_resources(chunk_size, memory, strategy, precision, devices)

    all_pairs = cutoff is None
    if all_pairs and isinstance(data, Trajectories) and (cost := cost_of_all_pairs(data, budget)):
        warnings.warn(cost, FitWarning, stacklevel=_CALLER)

    @in_double
    @with_any_agents
    def run(data: Data) -> Verdict:
        source = Source(data, distributed=distributed is not False)
        layout = make_layout(source.first, model)
        open_keys = frozenset(slot.key for slot in layout.slots if slot.basis is None)
        given = [f for slot in layout.slots if slot.basis for f in factors_of(slot.basis)]
        if penalty and not (open_keys or any(map(is_smooth, given))):
            raise ValueError("`penalty` acts on a `BSpline` of degree 1 or more; got none.")
        search = Search(
            open_keys if basis is None else frozenset(),
            basis is None or bool(penalty),
            strength or None,
            None if intervals is None else checks.whole_number("intervals", intervals, 1, 2000),
            trim,
        )
        request = Request(
            derivative,
            None if noise is None else checks.positive("noise", noise, or_zero=True),
            bool(stochastic),
            bool(validate),
            checks.whole_number("folds", folds, 2, 1000),
            search,
            resources,
            mending,
            budget,
        )
        return estimate(source, layout, request)

    result, urgent = run(data)
    # Empty intervals are routine in a basis that the user chose.
    for text in result.warnings if basis is None else urgent:
        warnings.warn(text, FitWarning, stacklevel=_CALLER)
    return result
