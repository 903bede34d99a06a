"""Columns as people fill them, turned into numbers, times and labels."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._model.population import natural_order
from .options import Options, ReadError, flag

MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?", "nat", "<na>")


class Labels(NamedTuple):
    """A column of names: each row's number in the sorted `names`, or -1 if blank."""

    codes: Int[np.ndarray, " rows"]
    names: list[str]


def labels(column: pd.Series) -> Labels:
    codes, uniques = pd.factorize(column)
    # A spreadsheet or a missing value turns the id 1 into 1.0.
    texts = [re.sub(r"^([+-]?\d+)[.,]0*$", r"\1", str(u).strip()) for u in uniques]
    # An accent can be encoded in two ways that look alike; the first one met stands for both.
    first: dict[str, str] = {}
    texts = [first.setdefault(unicodedata.normalize("NFC", text), text) for text in texts]
    names = natural_order(set(texts) - {""})
    place = {name: number for number, name in enumerate(names)}
    return Labels(np.array([*(place.get(text, -1) for text in texts), -1])[codes], names)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def _parsed(text: pd.Series, options: Options) -> pd.Series:
    text = (
        text.str.normalize("NFKC")
        .str.replace("\u2212", "-")
        .str.replace(r"(?<=\d)[\u00a0\u202f' ](?=\d{3})", "", regex=True)
    )
    # Of two separators in a number, the last is the decimal one.
    commas, dots = (text.str.contains(end).sum() for end in (r"\..*,\d*$", r"\.[^,]*$"))
    if options.decimal == "," or (options.decimal is None and (commas or not dots)):
        grouped = text.str.fullmatch(r"[+-]?([1-9]\d{0,2},\d{3}|\d{1,3})").dropna()
        if options.decimal is None and grouped.all() and text.str.contains(",").any():
            raise ReadError(
                f"numbers such as {text[text.str.contains(',').fillna(False)].iloc[0]!r} may have "
                f"a decimal comma or group their thousands. Set {flag('decimal')} to ',' or '.'."
            )
        text = text.str.replace(r"\.(?=\d{3}[.,])", "", regex=True).str.replace(",", ".")
    else:
        text = text.str.replace(r"(?<=\d),(?=\d{3}(?:,\d{3})*(?:\.|$))", "", regex=True)
    valid = pd.to_numeric(text, errors="coerce").notna()
    # Python's own conversion is exact, and pandas' is not.
    return text.where(valid).astype(object).where(valid, np.nan).astype(float)


def numbers(column: pd.Series, name: str, options: Options) -> Float[np.ndarray, " rows"]:
    """The column's index must hold its line numbers."""
    if not pd.api.types.is_numeric_dtype(column):
        text = _as_text(column)
        column = _parsed(text, options)
        if (bad := column.isna() & text.notna()).any():
            raise ReadError(
                f"row {bad.idxmax()} has {text[bad].iloc[0]!r:.40} in the column {name!r}, which "
                f"must hold numbers ({bad.sum():,} such rows). Correct it, or set "
                f"{flag('decimal')} or another column."
            )
    values = column.to_numpy(float, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise ReadError(
            f"row {column.index[infinite.argmax()]} has an infinite value in the column "
            f"{name!r}. Leave the cell empty if the agent was not seen."
        )
    return values


def seconds(column: pd.Series, name: str, options: Options) -> tuple[np.ndarray, bool]:
    """Numbers as they are, or timestamps in seconds; and whether they were timestamps."""
    if pd.api.types.is_numeric_dtype(column):
        return numbers(column, name, options), False
    codes, uniques = pd.factorize(column)
    text = _as_text(pd.Series(uniques))
    if not options.time_format and _parsed(text, options).notna().sum() >= text.notna().sum() / 2:
        return numbers(column, name, options), False
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for stamps in _readings(text, options.time_format):
            readings.append((stamps - stamps.min()).dt.total_seconds().to_numpy(float))
            if len(readings) == 1 and not (np.isnan(readings[0]) & text.notna()).any():
                break
    readings.sort(key=lambda values: np.isnan(values).sum())
    best = readings[0]
    if (bad := np.isnan(best) & text.notna().to_numpy()).any():
        raise ReadError(
            f"row {column.index[(codes == bad.argmax()).argmax()]} has "
            f"{text[bad].iloc[0]!r:.40} in "
            f"the column {name!r}, which must hold numbers or timestamps. Correct it, or "
            f"give {flag('time_format')}."
        )
    rivals = [r for r in readings[1:] if np.isnan(r).sum() == np.isnan(best).sum()]
    if any(not np.array_equal(best, rival, equal_nan=True) for rival in rivals):
        raise ReadError(
            f"the dates in the column {name!r}, such as {text.iloc[0]!r}, may have the day or "
            f"the month first. Give {flag('time_format')}, as in '%d/%m/%Y %H:%M:%S'."
        )
    return np.r_[best, np.nan][codes], True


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
