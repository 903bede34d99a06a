"""Columns as people fill them, turned into numbers, times and labels."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._model.population import natural_order
from .options import Options, ReadError, flag
from .write import inert

MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?", "nat", "<na>")

_SPACED_THOUSANDS = r"\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d*)?"
_NUMBER = re.compile(rf"[+\-\u2212]?(\d[\d.,]*|[.,]\d+|{_SPACED_THOUSANDS})([eE][+-]?\d+)?")
_DECIMAL = re.compile(r"[+-]?[0-9]+[.,][0-9]*([eE][+-]?[0-9]{1,2})?")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}{}\d{{3}}"
# ASCII, as East Asian keyboards may type it.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


class Labels(NamedTuple):
    """A column of names: each row's number in the sorted `names`, or -1 if blank."""

    codes: Int[np.ndarray, " rows"]
    names: list[str]

    def rows(self, chosen: Bool[np.ndarray, " rows"] | Int[np.ndarray, " k"]) -> "Labels":
        return Labels(self.codes[chosen], self.names)

    def crossed(self, other: "Labels") -> "Labels":
        """A label for each pair of one of these and one of `other`."""
        codes = np.where(self.codes < 0, -1, self.codes * len(other.names) + other.codes)
        return Labels(codes, [f"{one} {two}" for one in self.names for two in other.names])


def labels(column: pd.Series, are_ids: bool = False) -> Labels:
    codes, uniques = pd.factorize(column)
    written = [str(unique).strip() for unique in uniques]
    texts = _without_guards(_as_whole_numbers(written, are_ids))
    # Of names that look alike, a plain one stands for all, or else the first one met.
    first = {text: text for text in texts if text.isascii()}
    texts = [first.setdefault(_appearance(text), text) for text in texts]
    names = natural_order(set(texts) - {""})
    place = {name: number for number, name in enumerate(names)}
    return Labels(np.array([*(place.get(text, -1) for text in texts), -1])[codes], names)


def _as_whole_numbers(texts: list[str], are_ids: bool) -> list[str]:
    """A spreadsheet or a missing value turns the id 1 into 1.0, and `np.savetxt` into 1.0e+00.

    Among ids such as 1.1 and 1.2, however, 1.0 is a name of the same kind, and stays as it is.
    """
    values = {text: Decimal(text.replace(",", ".")) for text in texts if _DECIMAL.fullmatch(text)}
    wholes = {text: str(int(value)) for text, value in values.items() if value == int(value)}
    if are_ids and len(wholes) < len(values):
        plain = set(texts)
        wholes = {text: whole for text, whole in wholes.items() if whole in plain}
    return [wholes.get(text, text) for text in texts]


def _without_guards(texts: list[str]) -> list[str]:
    """Without the apostrophe that `inert` puts before a name such as `+ctrl`."""
    bare = [text[1:] if text[:1] == "'" and inert(text[1:]) == text else text for text in texts]
    return bare if len(set(bare)) == len(set(texts)) else texts


def _appearance(text: str) -> str:
    """An accent has two encodings, a digit two widths, a space many, and some do not show."""
    if text.isascii():
        return text
    shown = re.sub("[\u200b\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"\s", " ", shown).translate(_FULL_WIDTH)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def has_decimal_commas(cells: Iterable[str], is_likely: bool = False) -> bool:
    """Whether some of a table's cells have a decimal comma, and none has a decimal point.

    `1.219` and `1,219` show nothing, unless commas are likely, as they are between semicolons.
    """
    every = [cell.strip() for cell in cells if is_number(cell)]
    found = [cell for cell in every if not re.fullmatch(_GROUPED.format("[.,]"), cell)]
    if is_likely and not any("." in cell for cell in every):
        found = every
    found = [cell for cell in found if cell.count(",") < 2 and not re.search(r"\.\d+\.\d+$", cell)]
    commas = any(re.search(r",\d+([eE][+-]?\d+)?$", cell) for cell in found)
    return commas and not any(re.search(r"\.\d+$", cell) for cell in found)


def _as_floats(text: pd.Series) -> pd.Series:
    valid = pd.to_numeric(text, errors="coerce").notna()
    # Python's own conversion is exact, and pandas' is not.
    return text.where(valid).astype(object).where(valid, np.nan).astype(float)


def _parsed(text: pd.Series, known: pd.Series, options: Options) -> pd.Series:
    """`known` holds the cells of the column that were numbers already."""
    # Most such columns are text only because of a repeated header or a word for "missing".
    if options.decimal != "," or not text.str.contains(".", regex=False).any():
        with contextlib.suppress(ValueError):
            plain = text.str.replace(",", ".") if options.decimal == "," else text
            if not plain.str.contains("_").any():
                return plain.astype(object).where(plain.notna(), np.nan).astype(float)
    text = (
        text.str.normalize("NFKC")
        .str.replace("\u2212", "-")
        .str.replace("(?<=\\d)[\u2019' ](?=\\d{3})", "", regex=True)
    )

    def are(pattern: str) -> pd.Series:
        return text.str.fullmatch(pattern).fillna(False).astype(bool)

    # `1.219` and `1,219` could each be either; any other number shows which mark is decimal.
    dotted = are(_GROUPED.format(r"\."))
    unclear = dotted | are(_GROUPED.format(","))
    commas = (are(r".*,[^.,]*") & ~unclear & ~are(r"[^.]*,.*,.*")).any()
    points = (are(r".*\.[^.,]*") & ~unclear & ~are(r"[^,]*\..*\..*")).any()
    decimal = options.decimal or ("." if points else "," if commas else None)
    if decimal is None and (unclear & ~dotted).any() and not are(r"[^.]*,.*,.*").any():
        raise ReadError(
            f"numbers such as {text[unclear & ~dotted].iloc[0]!r} may have a decimal comma or "
            f"group their thousands. Set {flag('decimal')} to ',' or '.'."
        )
    if decimal != ",":
        groups = are(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
        return _as_floats(text.mask(groups, text.str.replace(",", "")))
    groups = are(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?") & ~dotted
    values = _as_floats(text.mask(groups, text.str.replace(".", "")).str.replace(",", "."))
    if dotted.any() and _group_thousands(values.fillna(known), dotted, groups.any(), text, options):
        values = values.mask(dotted, (1000 * values).round())
    return values


def _group_thousands(
    values: pd.Series, dotted: pd.Series, others_do: bool, text: pd.Series, options: Options
) -> bool:
    """Whether `1.219`, among decimal commas, is over a thousand or was typed with a point."""
    if others_do:
        return True
    rest = values[~dotted].dropna()
    # The column's other numbers show the scale: one reading lies among them, and one far off.
    reach = rest.max() - rest.min()
    low, high = rest.min() - reach, rest.max() + reach
    small, large = (values[dotted].mul(scale).between(low, high).all() for scale in (1, 1000))
    example = text[dotted].iloc[0]
    if small == large and options.decimal is None:
        raise ReadError(
            f"row {dotted.idxmax()} has {example!r} among decimal commas. If its point groups "
            f"thousands, set {flag('decimal')} to ','; else correct it."
        )
    is_large = large or not small
    value = values[dotted].iloc[0] * (1000 if is_large else 1)
    options.warn(
        f"among decimal commas, {example!r} in row {dotted.idxmax()} was read as {value:g}"
    )
    return bool(is_large)


def numbers(
    column: pd.Series, name: str, options: Options, infinite: bool = False
) -> Float[np.ndarray, " rows"]:
    """The column's index must hold its line numbers. `infinite` allows infinite values."""
    if not pd.api.types.is_numeric_dtype(column):
        # A workbook's column may mix text with true numbers, which have no decimal mark to guess.
        is_true = np.zeros(len(column), bool)
        if column.dtype == object:
            is_true = np.array([type(cell) in (int, float) for cell in column], bool)
        text = _as_text(column.mask(is_true) if is_true.any() else column)
        known = column[is_true].astype(float).reindex(column.index)
        parsed = _parsed(text, known, options)
        if (bad := parsed.isna() & text.notna()).any():
            first = f"row {bad.idxmax()} has {text[bad].iloc[0]!r:.40} in the column {name!r}"
            options.leave_out(
                int(bad.sum()),
                int(text.notna().sum() + is_true.sum()),
                f"cells that are not numbers ({first})",
                f"{first}, which must hold numbers ({bad.sum():,} in all). Correct it, or set "
                f"{flag('decimal')} or another column.",
            )
        column = parsed.fillna(known)
    values = column.to_numpy(float, na_value=np.nan)
    if not infinite and (found := np.isinf(values)).any():
        first = f"row {column.index[found.argmax()]} has an infinite value in the column {name!r}"
        refusal = f"{first}. Leave the cell empty if the value is not known."
        options.leave_out(int(found.sum()), len(values), f"cells ({first})", refusal)
        values = np.where(found, np.nan, values)
    return values


def seconds(
    column: pd.Series, name: str, options: Options
) -> tuple[Float[np.ndarray, " rows"], int | None]:
    """Numbers as they are; or timestamps as seconds since the first, and that in nanoseconds."""
    if pd.api.types.is_numeric_dtype(column):
        if not options.time_format:
            return numbers(column, name, options), None
        # A stamp such as 20240325100000 looks like a number.
        column = column.astype("string").str.removesuffix(".0")
    codes, uniques = pd.factorize(column)
    text = _as_text(pd.Series(uniques))
    numeric = _as_floats(
        text.str.normalize("NFKC").str.replace("[.,'\u2019\u2212 ]", "", regex=True)
    )
    is_date = text.str.fullmatch(r"\d{1,2}\.\d{1,2}\.\d{2,4}").fillna(False).astype(bool)
    if not options.time_format and (numeric.notna() & ~is_date).sum() >= text.notna().sum() / 2:
        return numbers(column, name, options), None
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for stamps in _readings(text, options.time_format):
            elapsed = (stamps - stamps.min()).dt.total_seconds().to_numpy(float)
            readings.append((elapsed, stamps.min()))
            if len(readings) == 1 and not (np.isnan(elapsed) & text.notna()).any():
                break
    readings.sort(key=lambda reading: np.isnan(reading[0]).sum())
    best, origin = readings[0]
    if (bad := np.isnan(best) & text.notna().to_numpy()).any():
        rows = np.r_[bad, False][codes]
        row = column.index[rows.argmax()]
        first = f"row {row} has {text[bad].iloc[0]!r:.40} in the column {name!r}"
        options.leave_out(
            int(rows.sum()),
            len(rows),
            f"cells that are not times ({first})",
            f"{first}, which must hold numbers or timestamps. Correct it, or give "
            f"{flag('time_format')}.",
        )
    rivals = [r for r, _ in readings[1:] if np.isnan(r).sum() == np.isnan(best).sum()]
    if any(not np.array_equal(best, rival, equal_nan=True) for rival in rivals):
        raise ReadError(
            f"the dates in the column {name!r}, such as {text.iloc[0]!r}, may have the day or "
            f"the month first. Give {flag('time_format')}, as in '%d/%m/%Y %H:%M:%S'."
        )
    return np.r_[best, np.nan][codes], origin.value


def _readings(text: pd.Series, form: str | None) -> Iterator[pd.Series]:
    if form is not None:
        yield pd.to_datetime(text, format=form, errors="coerce", utc=True)
    elif text.dropna().str.fullmatch(r"(\d+ days? )?\d+:\d\d(:\d\d)?(\.\d+)?").all():
        short = text.str.count(":") == 1
        yield pd.to_timedelta(text.mask(short.fillna(False), "00:" + text), errors="coerce")
    else:
        yield pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        parts = text.str.extract(r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{2,4})(.*)$")
        if parts[0].isna().all():
            yield pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
        year = parts[2].where(parts[2].str.len() == 4, "20" + parts[2])
        for month, day in ((0, 1), (1, 0)):
            valid = pd.to_numeric(parts[month]) <= 12
            ordered = (year + "-" + parts[month] + "-" + parts[day] + parts[3]).where(
                valid.fillna(False)
            )
            yield pd.to_datetime(ordered, format="mixed", errors="coerce", utc=True)
