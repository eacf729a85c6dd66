"""Saved results: a zip file of JSON and NumPy arrays. Reading one runs no code.

docs/output.md describes the format. A change to it needs a new version, and a migration here.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cipy._portable import Unavailable
from cipy._typing import Array, Parameters
from cipy._version import __version__
from cipy.errors import CipyError, Note
from cipy.formula.design import Block, Design, Grouping
from cipy.formula.treatment import Treatment
from cipy.inference.draws import Draws

FORMAT, VERSION = "cipy-results", 2
_MANIFEST = "manifest.json"
_RECORDS: dict[str, Any] = {
    c.__name__: c for c in (Design, Block, Grouping, Treatment, Draws, Note)
}

#: What a damaged file can raise on the way in.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


class Saved(NamedTuple):
    """The contents of a file."""

    method: str
    design: Design
    options: Mapping[str, Any]  #: as the user gave them
    pinned: Mapping[str, Any]  #: the defaults as they were resolved, such as grids
    parameters: Parameters
    draws: Draws
    notes: tuple[Note, ...]


def _encode(value: Any, arrays: list[Array], name: str = "") -> Any:
    """A value as JSON. Anything but a plain scalar is an object with one key, its kind."""

    def each(items: Any) -> dict[str, Any]:
        return {key: _encode(item, arrays, key) for key, item in items}

    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if isinstance(value, Note):
        return {"Note": each(value._asdict().items())}
    if is_dataclass(value) and type(value) in _RECORDS.values():
        return {type(value).__name__: each((f.name, getattr(value, f.name)) for f in fields(value))}
    if isinstance(value, pd.DataFrame) and name in ("frame", "instruments"):
        columns = [(n, c.array if hasattr(c, "cat") else c.to_numpy()) for n, c in value.items()]
        return {"frame": each([("rows", len(value)), ("columns", dict(columns))])}
    if isinstance(value, pd.Categorical):
        parts = {
            "codes": value.codes,
            "categories": value.categories.tolist(),
            "ordered": bool(value.ordered),
        }
        return {"categorical": each(parts.items())}
    if name in ("y_grid", "d_grid", "start") and np.iterable(value):
        value = np.asarray(value, dtype=np.float64)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": f"arrays/{len(arrays) - 1}.npy"}
    if isinstance(value, (list, tuple)):
        kind, items = (
            "list" if isinstance(value, list) else "tuple",
            [_encode(item, arrays) for item in value],
        )
        if not any(isinstance(item, dict) and "unavailable" in item for item in items):
            return {kind: items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": each(value.items())}
    return {"unavailable": value.name if isinstance(value, Unavailable) else name}


def _decode(value: Any, archive: zipfile.ZipFile, context: Mapping[str, Any]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    if kind == "float":
        return float(body)
    if kind == "unavailable":
        return context.get(body, Unavailable(body))
    if kind == "array":
        with archive.open(body) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the checksum is compared at the end of the member
        return array
    if kind in ("list", "tuple"):
        items = [_decode(item, archive, context) for item in body]
        return items if kind == "list" else tuple(items)
    parts = {key: _decode(item, archive, context) for key, item in body.items()}
    if kind == "frame":
        return pd.DataFrame(parts["columns"], index=pd.RangeIndex(parts["rows"]))
    if kind == "categorical":
        return pd.Categorical.from_codes(**parts)
    return parts if kind == "dict" else _RECORDS[kind](**parts)


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    arrays: list[Array] = []
    contents = {name: _encode(value, arrays) for name, value in saved._asdict().items()}
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, **contents}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise CipyError(f"Cannot save to {path}. Give a file name in a folder that exists.")
    partial = target.with_name(f".cipy-{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def damaged(path: Any, error: Exception) -> CipyError:
    """The error for a file that cannot be read."""
    return CipyError(
        f"{path} is damaged, or is not a file of cipy results ({type(error).__name__}: {error}). "
        "Restore it from a copy, or fit and save again."
    )


def read(path: str | os.PathLike[str], context: Mapping[str, Any]) -> Saved:
    """Read a file. ``context`` supplies, by name, the user's objects that could not be saved."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT or manifest["version"] < 1:
                    raise ValueError("another format")
                if manifest["version"] <= VERSION:
                    saved = Saved(*(_decode(manifest[n], archive, context) for n in Saved._fields))
                    if manifest["version"] == 1 and saved.method in ("copula", "rotated_qr"):
                        return saved._replace(options={**saved.options, "estimator": "paper"})
                    return saved
        except (*DAMAGE, OSError) as error:
            raise damaged(path, error) from error
    raise CipyError(
        f"{path} has format version {manifest['version']}, from a newer cipy "
        f"({manifest.get('written_by')}). This one reads up to version {VERSION}: upgrade cipy."
    )
