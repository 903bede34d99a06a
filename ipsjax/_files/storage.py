"""`save` and `load`: a zip of a JSON manifest and .npy arrays. See docs/files.md."""

import dataclasses
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import __version__
from .._formulas.kernel import FittedFormula
from .._learning.coverage import Coverage
from .._learning.distances import DistanceDistribution
from .._learning.estimates import KernelEstimate
from .._learning.findings import Findings, Response
from .._learning.metric import Metric
from .._learning.repairs import Repairs
from .._learning.result import Fit
from .._model import kernels
from .._model.bases.base import AbstractBasis, BasisKernel, ProductBasis
from .._model.bases.bspline import BSpline
from .._model.bases.cosines import Cosines
from .._model.bases.functions import FunctionBasis
from .._model.bases.piecewise import PiecewisePolynomial
from .._model.bases.powers import Powers
from .._model.boundaries import Circle, Polygon, Rectangle
from .._model.component import AbstractComponent
from .._model.formula import Formula, FormulaField
from .._model.headings import Heading
from .._model.names import Names
from .._model.systems import AbstractSystem, SecondOrderSystem, System
from .._model.terms import spelt
from .._model.terms.base import AbstractTerm, Functions, Wording
from .._model.terms.catalogue import TERMS, WEIGHTS
from .._model.terms.functions import Constant, Parts
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._refinement.result import Refinement
from .._runtime.atomic import PathLike, replacing
from .._runtime.modules import with_fields
from .._runtime.precision import is_traced
from .._runtime.static import Static
from .manifest import MANIFEST
from .spelling import as_formula, as_formula_field, as_formulas, as_spelt
from .write import long_table, names_a_table, save_table, write_table

VERSION = 3

# The names of these classes and of their fields are the format. Changing one takes a
# new VERSION, a migration in `load`, and a sample in tests/saved.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Trajectories, Names, System, SecondOrderSystem, Refinement),
        *(Fit, KernelEstimate, DistanceDistribution, Metric),
        *(BasisKernel, BSpline, PiecewisePolynomial, FunctionBasis, Formula),
        *(kernels.LennardJones, kernels.Morse, kernels.PowerLaw, kernels.Truncated),
        *(kernels.Tabulated, kernels.NeuralKernel, FormulaField, FittedFormula),
        *(*TERMS, *WEIGHTS, Circle, Rectangle, Polygon, Heading, Parts, Constant),
        *(ProductBasis, Cosines, Powers, Coverage, Wording, Repairs, Findings, Response),
        *(spelt.Spelling, spelt.SpeltAgentTerm, spelt.SpeltPairTerm, spelt.SpeltWeight),
    )
}

_NO_TERMS: dict[str, object] = {"terms": [], "weights": [], "attributes": None, "nearest": None}
# The fields that version 1 lacks, as they would be stored for what it held.
_SINCE_VERSION_2: dict[str, dict[str, object]] = {
    "Trajectories": {"attributes": {"dict": {}}, "units": []},
    "System": _NO_TERMS,
    "SecondOrderSystem": _NO_TERMS | {"diffusion": None},
    "Fit": {
        "units": [],
        **dict.fromkeys(("repairs", "noise_error", "diffusion_error")),
        **dict.fromkeys(("interacts", "findings", "response")),
        "failed_checks": [],
    },
    "KernelEstimate": {"part": 0, "wording": None, "coverage": None},
    "Refinement": {"type_names": None},
    "BSpline": {"beyond": "force"},
    "Formula": {"variables": ["r"]},
}
# Those that version 2 lacks, or may lack.
_SINCE_VERSION_3: dict[str, dict[str, object]] = {
    "Trajectories": {"names": {"class": "Names", "fields": {"runs": [], "ids": [], "codes": None}}},
    "KernelEstimate": {"metric": None},
    "Repairs": {"left_out": 0},
    "Refinement": {"units": []},
}
_ADDED = {2: _SINCE_VERSION_2, 3: _SINCE_VERSION_3}


def save(path: PathLike, obj: Trajectories | Fit | Refinement | AbstractSystem) -> None:
    """Write data, a fit, a refinement or a system to `path`, whole or not at all.

    Nothing is pickled. A kernel, basis function, field, term or weight of your own is stored as
    the formula that it computes. The usual suffix is `.ipsjax`. Under a table's name, such as
    `x.csv`, trajectories are written as a long table.

    ```python
    ips.save("law.ipsjax", ips.System([[lambda r: 1 / r]]))
    assert ips.load("law.ipsjax").kernels[0][0](4.0) == 0.25
    ```

    Raises:
        TypeError: If `obj` is of another kind, or is traced.
        ValueError: If one of your functions cannot be written as a formula, or a table is
            asked of anything but trajectories.
    """
    if not _is_ours(obj):
        advice = (
            "Save its `fit`." if hasattr(obj, "fit") else "The path comes first: `save(path, obj)`."
        )
        raise TypeError(
            "`obj` must be Trajectories, a Fit, a Refinement or a system, got "
            f"{type(obj).__name__}. {advice}"
        )
    if names_a_table(path):
        return save_table(path, obj)
    if is_traced(obj):
        raise TypeError("`obj` must be concrete, got traced arrays. Save outside jit.")
    arrays: list[np.ndarray] = []
    manifest = {"version": VERSION, "written_by": __version__, "value": _encode(obj, arrays)}
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            entry = zipfile.ZipInfo(f"{number}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if array.size < 2**20 else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write_trajectories(path: PathLike, data: Trajectories) -> None:
    """For the commands, whose output must have a suffix that says what it is."""
    if Path(path).suffix.lower() == ".ipsjax":
        return save(path, data)
    if not names_a_table(path) or data.xs.shape[-1] > 3:
        raise ValueError(
            "The output must end in .ipsjax, or for up to 3 dimensions in .csv or "
            f".parquet; got {path}."
        )
    return write_table(path, long_table(data))


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, Static):
        return _encode(value.value, arrays)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, AbstractComponent):
        value = _spelt_component(value)
    if _is_ours(value):
        # The neighbour grid is a plan for one crowd, not part of the law.
        names = [field.name for field in dataclasses.fields(value) if field.name != "_grid"]
        fields = {name.lstrip("_"): getattr(value, name) for name in names}
        if fields.get("field") is not None and not isinstance(fields["field"], FormulaField):
            fields["field"] = _spelt_field(fields["field"])
        fields = {name: _encode(item, arrays) for name, item in fields.items()}
        return {"class": type(value).__name__, "fields": fields}
    try:
        if isinstance(value, AbstractBasis) or not callable(value):
            raise ValueError("it is not one of ipsjax's own classes")
        return _encode(as_formula(value), arrays)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot save the kernel or basis {value!r:.60} without pickle: {error}. Sample "
            "it into a `Tabulated` kernel, or use `eqx.tree_serialise_leaves`."
        ) from None


def _is_ours(value: object) -> bool:
    return _CLASSES.get(type(value).__name__) is type(value)


def _spelt_component(component: AbstractComponent) -> AbstractComponent:
    """In ipsjax's own classes, with a term's functions too."""

    def spelt_functions(entry: Functions, variables: int, parts: int) -> Functions:
        if isinstance(entry, Parts):
            return Parts(tuple(spelt_functions(f, variables, 1) for f in entry.functions))  # type: ignore[misc]
        if isinstance(entry, list | tuple):
            return tuple(spelt_functions(f, variables, parts) for f in entry)  # type: ignore[return-value]
        if not callable(entry) or _is_ours(entry) or (variables, parts) == (1, 1):
            return entry
        return as_formulas(entry, variables, parts)

    try:
        ours = component if _is_ours(component) else as_spelt(component)
        if not isinstance(ours, AbstractTerm):
            return ours
        counts = len(ours.variables), len(ours.parts)
        return with_fields(ours, function=spelt_functions(ours.function, *counts))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot save `{component.name}` without pickle: {error}. Write it with arithmetic, "
            "`jnp.where` and elementary functions, or use `eqx.tree_serialise_leaves`."
        ) from None


def _spelt_field(field: Field) -> FormulaField:
    try:
        return as_formula_field(field)
    except ValueError as error:
        raise ValueError(
            f"Cannot save the field {field!r:.60} without pickle: {error}. Write it as a "
            "`FormulaField`, or save `eqx.tree_at(lambda s: s.field, system, None)` and put it "
            "back on loading."
        ) from None


def load(path: PathLike) -> Trajectories | Fit | Refinement | AbstractSystem:
    """Read what `save` wrote. Arrays come back in NumPy, in the dtype that they had.

    Raises:
        ValueError: If the file is damaged, or is from a newer version of ipsjax.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["version"] <= VERSION:
                value = manifest["value"]
                for version, added in _ADDED.items():
                    value = _migrated(value, added) if manifest["version"] < version else value
                return _decode(value, archive)
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
        *(KeyError, TypeError, ValueError),
    ) as error:
        raise ValueError(
            f"{Path(path)} is damaged, or was not written by `ipsjax.save` ({error}). "
            "Tracking files are opened with `read`."
        ) from None
    raise ValueError(
        f"{Path(path)} has format version {manifest['version']}, newer than the {VERSION} "
        f"that ipsjax {__version__} reads. Upgrade ipsjax."
    )


def _migrated(node: object, added: dict[str, dict[str, object]]) -> object:
    """A manifest's node, with the fields that the next version `added`."""
    match node:
        case list():
            return [_migrated(item, added) for item in node]
        case {"dict": items}:
            return {"dict": {key: _migrated(item, added) for key, item in items.items()}}
        case {"class": name, "fields": fields}:
            migrated = {key: _migrated(item, added) for key, item in fields.items()}
            return {"class": name, "fields": added.get(name, {}) | migrated}
    return node


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case list():
            return tuple(_decode(item, archive) for item in node)
        case {"array": number}:
            with archive.open(f"{number}.npy") as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # The checksum is tested at the end.
            return array
        case {"float": text}:
            return float(text)
        case {"dict": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case {"class": name, "fields": fields}:
            value = object.__new__(_CLASSES[name])
            for field in dataclasses.fields(value):
                stored = None if field.name == "_grid" else fields[field.name.lstrip("_")]
                convert = field.metadata.get("converter", lambda item: item)
                object.__setattr__(value, field.name, convert(_decode(stored, archive)))
            return value
        case dict():
            raise ValueError(f"an entry with keys {list(node)}")
    return node
