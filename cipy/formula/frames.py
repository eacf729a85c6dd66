"""Users' tables to clean rows: one cast per column, and one mask over everything used."""

import datetime
import re
from collections.abc import Collection, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from cipy._typing import Array
from cipy.errors import DataError, Note, listing, suggest

_LOOKS_NUMERIC = re.compile(
    r"[\s(<>+\-−]*(?:[$€£¥₹]|[A-Z]{3}\s)?[\s\-−]*[.,]?\d[\d\s.,'’]*(?:[eE][+\-]?\d+)?"
    r"\s*(?:[%$€£¥₹+]|\s[A-Z]{3})?[\s)\-]*"
)


class Table:
    """Columns by name and rows by position, whatever library holds them."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            names = list(data)
        elif hasattr(data, "column_names"):  # pyarrow
            names = list(data.column_names)
        elif hasattr(data, "columns") and hasattr(data, "shape"):  # pandas, polars
            names = list(data.columns)
        else:
            raise DataError(
                "data must be a pandas or polars data frame, a pyarrow table or a dict of arrays, "
                f"not {type(data).__name__}."
            )
        self._data, self._typed = data, [str(name) for name in names]
        self.names = dict(zip(self._typed, names, strict=True))
        self.index = data.index if isinstance(data, pd.DataFrame) else None

    def __getitem__(self, name: str) -> pd.Series:
        if self._typed.count(name) > 1:
            raise DataError(f"The data has several columns named {name!r}. Rename or drop one.")
        return as_series(self._data[self.names[name]], name)


def as_series(values: Any, name: str) -> pd.Series:
    """Any one-dimensional container as a Series indexed by position."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and values.dtype.base_type().__name__ == "Enum":
        values = pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    elif library == "polars":
        values = values.to_numpy()
    elif library == "pyarrow":
        values = values.to_pandas()
    try:
        if isinstance(values, (str, set, dict)) or np.ndim(values) != 1:
            raise ValueError
        return pd.Series(values, name=name).reset_index(drop=True)
    except (ValueError, TypeError):
        raise DataError(f"{name} must hold one value for each row of the data.") from None


def clean_column(raw: pd.Series, notes: list[Note], *, as_labels: bool = False) -> pd.Series:
    """Cast a column to float64, category or datetime, with missing values marked as such.

    ``as_labels`` says that the user wrote ``C(...)``, so text need not be numbers or words alone.
    """
    dtype = raw.dtype
    if types.is_complex_dtype(dtype):
        raise DataError(f"{raw.name} holds complex numbers. Keep the real part.")
    if types.is_bool_dtype(dtype) or types.is_numeric_dtype(dtype):
        if not isinstance(dtype, pd.CategoricalDtype):
            return pd.Series(raw.to_numpy(dtype=np.float64, na_value=np.nan), name=raw.name)
    elif types.is_datetime64_any_dtype(dtype):
        return pd.Series(pd.to_datetime(raw, utc=True).dt.tz_localize(None), name=raw.name)
    declared = isinstance(dtype, pd.CategoricalDtype)
    try:
        codes, distinct = (raw.cat.codes, raw.cat.categories) if declared else pd.factorize(raw)
    except TypeError:
        raise DataError(
            f"{raw.name} holds lists or other objects. Give it one value a row."
        ) from None
    codes, levels = np.asarray(codes), [_label(level) for level in distinct]
    used = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    levels = [level if seen else None for level, seen in zip(levels, used, strict=True)]
    present = [level for level in levels if level is not None]
    if not declared and present and all(isinstance(level, datetime.date) for level in present):
        return clean_column(pd.to_datetime(raw, utc=True), notes)
    numbers = [_number(level) for level in levels]
    if not declared and None not in numbers:
        if any(isinstance(level, str) for level in present):
            if as_labels:  # "01" and "1" are different labels
                return _categorical(raw, codes, levels, declared)
            notes.append(Note(f"{raw.name} holds numbers stored as text; read as numbers.", "note"))
        return pd.Series(np.array([*numbers, np.nan], dtype=np.float64)[codes], name=raw.name)
    if not as_labels:
        _refuse_broken_numbers(str(raw.name), codes, levels, declared)
    return _categorical(raw, codes, levels, declared)


def _label(level: Any) -> Any:
    """A level as a plain Python value. Blank text, which Stata uses for missing, is None."""
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    if isinstance(level, np.generic):
        level = level.item()
    return None if isinstance(level, str) and not level.strip() else level


def _number(level: Any) -> float | None:
    if level is None:
        return np.nan
    if isinstance(level, str) and ("_" in level or not any(map(str.isdigit, level))):
        return None  # float() would read "1_000", "nan" and "infinity"
    try:
        return float(level)
    except (TypeError, ValueError):
        return None


def _refuse_broken_numbers(name: str, codes: Array, levels: list[Any], declared: bool) -> None:
    present = [level for level in levels if level is not None]
    if declared:  # declared labels are the user's choice, unless they mix numbers with words
        numeric = [isinstance(level, Number) for level in levels]
        bad = [level for level in present if not isinstance(level, Number)]
    else:
        numeric = [
            isinstance(level, Number) or bool(_LOOKS_NUMERIC.fullmatch(str(level)))
            for level in levels
        ]
        bad = [level for level in present if _number(level) is None]
    rows = np.mean(np.array([*numeric, False])[codes[codes >= 0]]) if present else 0.0
    if bad and (rows >= 0.5 or sum(numeric) > len(present) / 2):
        raise DataError(
            f"{name} looks numeric but holds text such as {listing(map(repr, bad), 4)}. Convert it "
            "to numbers (see decimal=, thousands= and na_values= in pandas.read_csv, or "
            f"convert_categoricals=False in read_stata), or write C({name}) for categories."
        )


def _categorical(raw: pd.Series, codes: Array, levels: list[Any], declared: bool) -> pd.Series:
    present = [level for level in levels if level is not None]
    numeric = all(isinstance(level, Number) for level in present)
    names = [
        None if level is None else _number(level) if numeric else str(level) for level in levels
    ]
    kept: list[Any] = list(dict.fromkeys(name for name in names if name is not None))
    kept = kept if declared else sorted(kept)
    position = {name: code for code, name in enumerate(kept)}
    recode = np.array([position.get(name, -1) for name in [*names, None]])
    values = pd.Categorical.from_codes(recode[codes], kept, ordered=declared and raw.cat.ordered)
    return pd.Series(values, name=raw.name)


class KeptRows(NamedTuple):
    """The rows that a fit uses."""

    frame: pd.DataFrame
    weights: Array  #: scaled to a mean of one
    clusters: Array | None  #: codes from zero
    positions: Array  #: where each row stands in the user's data
    total: int


def _side_column(table: Table, given: Any, role: str, rows: int) -> pd.Series:
    """Weights or clusters, from a column name or from one value per row."""
    if isinstance(given, str):
        if given not in table.names:
            raise DataError(f"{role}={given!r} is not a column.{suggest(given, table.names)}")
        values = table[given]
    else:
        values = as_series(given, role)
    if len(values) != rows:
        raise DataError(
            f"{role} has length {len(values):,}, but the data has {rows:,} rows. Pass one "
            "column's name, or one value per row."
        )
    index = table.index
    if isinstance(given, pd.Series) and index is not None and not given.index.equals(index):
        fresh = given.index.equals(pd.RangeIndex(rows))
        if given.index.isin(index).all() or not fresh:
            raise DataError(
                f"The index of {role} differs from the data's, so its rows may be out of line. "
                "Make it a column, or pass .to_numpy() to match by position."
            )
    return values


def _weights(raw: pd.Series, notes: list[Note]) -> pd.Series:
    values = clean_column(raw, notes)
    if values.dtype != np.float64:
        raise DataError(f"The weights ({raw.name}) must be numbers. Convert the column.")
    bad = values[(values < 0) | np.isinf(values)]
    if len(bad):
        raise DataError(
            f"The weights ({raw.name}) have {len(bad):,} negative or infinite values, such as "
            f"{bad.iloc[0]:g}. Correct them, or drop those rows."
        )
    return values


def select_rows(
    table: Table,
    names: list[str],
    labelled: Collection[str],
    weights: Any,
    cluster: Any,
    notes: list[Note],
) -> KeptRows:
    """Clean the named columns, and keep the rows that are complete in all that is used."""
    columns = {n: clean_column(table[n], notes, as_labels=n in labelled) for n in names}
    total = len(columns[names[0]])
    for name, column in columns.items():
        if len(column) != total:
            raise DataError(
                f"{name} has length {len(column):,}, but {names[0]} has {total:,}. Give every "
                "column one value per row."
            )
    missing = {name: column.isna().to_numpy() for name, column in columns.items()}
    scale, groups = np.ones(total), None
    if weights is not None:
        column = _weights(_side_column(table, weights, "weights", total), notes)
        scale, missing[str(column.name)] = column.to_numpy(), column.isna().to_numpy()
    if cluster is not None:
        column = _side_column(table, cluster, "cluster", total)
        groups, labels = pd.factorize(column)  # never cast: long integer ids would round together
        blank = np.array([*(_label(label) is None for label in labels), True])
        missing[str(column.name)] = blank[groups]
    keep = ~np.logical_or.reduce(list(missing.values()))
    counts = listing(f"{name} {gaps.sum():,}" for name, gaps in missing.items() if gaps.any())
    if not keep.all():
        dropped = f"Dropped {total - keep.sum():,} of {total:,} rows for missing values"
        notes.append(Note(f"{dropped} ({counts})."))
    if (keep & (scale == 0)).any():
        notes.append(Note(f"Dropped {(keep & (scale == 0)).sum():,} rows whose weight is zero."))
        keep &= scale > 0
    if not keep.any():
        cause = f"missing values: {counts}" if counts else "all weights are zero" if total else ""
        raise DataError(
            f"No rows are left ({cause or 'the data is empty'}). Fill in or leave out the columns "
            "at fault."
        )
    frame = pd.DataFrame({name: _kept(column, keep) for name, column in columns.items()})
    scale = scale[keep] / scale[keep].max()
    clusters = None if groups is None else pd.factorize(groups[keep])[0]
    return KeptRows(frame, scale / scale.mean(), clusters, np.flatnonzero(keep), total)


def _kept(column: pd.Series, keep: Array) -> Any:
    values = column.array[keep]
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    if column.dtype == np.float64 and np.isinf(values).any():
        raise DataError(
            f"{column.name} has {np.isinf(values).sum():,} infinite values. Replace them with NaN "
            "to drop those rows, or correct them."
        )
    return np.asarray(values)


def is_categorical(column: pd.Series) -> bool:
    """Whether a clean column holds labels."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def sort_key(column: pd.Series) -> Array:
    """Numbers that sort as a clean column's values do."""
    return (column.cat.codes if is_categorical(column) else column).to_numpy()
