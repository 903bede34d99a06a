"""A study's settings: validated TOML. See docs/studies.md for the keys."""

import difflib
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from .._files.formats.text import as_utf8
from .._files.options import GUESSED_ENCODING, Options
from .._model.formula import Formula

Count = Annotated[int, Field(ge=1)]
Size = Annotated[float, Field(gt=0)]
Sweep = Annotated[list[Annotated[int, Field(ge=2)]], Field(min_length=1)]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True
    )


class Agents(_Section):
    """A type, and how its agents start: uniform in a cube, normal, or in a shell."""

    name: str
    count: Count
    start: Literal["uniform", "normal", "shell"]
    low: float = 0.0
    high: float = 1.0
    scale: Size = 1.0

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high <= self.low or (self.start == "shell" and self.low < 0):
            raise ValueError("`high` must exceed `low`, which for a shell is a radius")
        return self


class Interaction(_Section):
    on: str
    of: str
    formula: str
    truncate: Size | None = None
    power: Size = 1.0

    @pydantic.field_validator("formula")
    @classmethod
    def _readable(cls, text: str) -> str:
        return Formula(text).text


class SystemSection(_Section):
    dimension: Count
    snapshots: Annotated[int, Field(ge=2)]
    observed_to: Size
    predicted_to: Size
    rtol: Size = 1e-5
    atol: Size = 1e-6
    types: Annotated[list[Agents], Field(min_length=1)]
    kernels: Annotated[list[Interaction], Field(min_length=1)]

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [agents.name for agents in self.types]
        if len(set(names)) < len(names) or sum(a.count for a in self.types) < 2:
            raise ValueError("`types` must have distinct names, and 2 agents or more in all")
        for name in (name for kernel in self.kernels for name in (kernel.on, kernel.of)):
            if name not in names:
                raise ValueError(f"a kernel names the type {name!r}{_nearest(name, names)}")
        if len({(kernel.on, kernel.of) for kernel in self.kernels}) < len(self.kernels):
            raise ValueError("`kernels` has two for one pair of types")
        if self.predicted_to <= self.observed_to:
            raise ValueError("`predicted_to` must exceed `observed_to`")
        return self


class Estimator(_Section):
    """There are ⌈scale · (M / ln M)^exponent⌉ intervals on [0, r_max]."""

    degree: Annotated[int, Field(ge=0)]
    r_max: Size
    scale: Size
    exponent: Annotated[float, Field(ge=0, le=1)]
    velocities: Literal["exact", "differenced"] = "differenced"


class Prediction(_Section):
    starts: Count = 8
    agents_factor: Count = 4


class Coercivity(_Section):
    """Of each run, every so-manyth snapshot is used: near ones tell the same."""

    runs: Count = 100_000
    every: Count = 10
    intervals: Annotated[list[Count], Field(min_length=1)] = [4, 8, 16, 32, 64]


class Noise(_Section):
    """`additive` and `multiplicative` list the levels; the last of each is drawn."""

    runs: Sweep
    drawn_runs: Count
    additive: list[Size] = []
    multiplicative: list[Size] = []

    @pydantic.model_validator(mode="after")
    def _drawn(self) -> Self:
        if self.drawn_runs not in self.runs or not self.additive + self.multiplicative:
            raise ValueError("`drawn_runs` must be one of `runs`, and a noise level must be given")
        return self


class Refine(_Section):
    """Fit every so-manyth snapshot with the default estimator, then refine."""

    runs: Count = 64
    every: Count = 10
    trials: Count = 1
    steps: Count = 50
    window: Count = 1


class Config(_Section):
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    trials: Count = 10
    runs: Sweep
    rho_runs: Count = 100_000
    devices: Count | Literal["all"] | None = None
    system: SystemSection
    estimator: Estimator
    prediction: Prediction = Prediction()
    coercivity: Coercivity = Coercivity()
    noise: Noise | None = None
    refine: Refine | None = None

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for runs in (self.runs, self.noise.runs if self.noise else []):
            if runs != sorted(set(runs)):
                raise ValueError(f"`runs` must be increasing, got {runs}")
        if self.refine and self.refine.every >= self.system.snapshots:
            raise ValueError("`refine.every` must be below `system.snapshots`")
        return self

    def quick(self) -> "Config":
        """The same study, too small to mean much, with as few shapes to compile as can be."""

        def changed(section: Any, **values: Any) -> Any:
            return section and section.model_copy(update=values)

        end = min(self.system.predicted_to, 2 * self.system.observed_to)
        return changed(
            self,
            trials=2,
            runs=[4, 8],
            rho_runs=8,
            system=changed(self.system, predicted_to=end),
            estimator=changed(self.estimator, scale=min(self.estimator.scale, 60.0), exponent=0.0),
            prediction=changed(self.prediction, starts=8),
            coercivity=Coercivity(runs=8, every=1, intervals=[4]),
            noise=changed(self.noise, runs=[4, 8], drawn_runs=8),
            refine=changed(self.refine, runs=8, trials=1, steps=2),
        )


def _nearest(word: str, known: list[str]) -> str:
    return f"; the nearest valid one is {difflib.get_close_matches(word, known, 1, 0)[0]!r}"


def _keys_at(place: tuple[Any, ...]) -> list[str]:
    section: Any = Config
    for key in (key for key in place if isinstance(key, str)):
        kind = section.model_fields[key].annotation
        section = next(k for k in (kind, *typing.get_args(kind)) if hasattr(k, "model_fields"))
    return list(section.model_fields)


def read_config(path: Path) -> Config:
    options = Options()
    try:
        given = tomllib.loads(as_utf8(path.read_bytes(), options).decode())
        if GUESSED_ENCODING in options.notes and not str(given).isascii():
            raise ValueError(f"{path} is not UTF-8, so its names may be misread. Save it as UTF-8.")
        return Config.model_validate(given)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        place = first["loc"][:1] if first["loc"][:1] == ("devices",) else first["loc"]
        name = ".".join(map(str, place))
        if first["type"] == "extra_forbidden":
            text = f"unknown key `{name}`{_nearest(str(place[-1]), _keys_at(place[:-1]))}"
        elif first["type"] == "missing":
            text = f"the key `{name}` is missing"
        elif first["type"] == "value_error":
            text = f"in `{name or 'the top level'}`, {first['ctx']['error']}".rstrip(".")
        else:
            text = f"bad value for `{name}`: {first['msg'].lower()}, got {first['input']!r:.60}"
        raise ValueError(f"{path}: {text}.") from None
