"""Plain values as a zip file of JSON and NumPy arrays. Reading one runs no code."""

import json
import os
import uuid
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cipy._portable import Unavailable
from cipy._typing import Array
from cipy.errors import CipyError

_MANIFEST = "manifest.json"

#: A file's fields: scalars, arrays, and lists, tuples and dicts of them.
Document = dict[str, Any]


def _encode(value: Any, arrays: list[Array], name: str = "") -> Any:
    """A value as JSON. Anything but a plain scalar is an object with one key, its kind."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": f"arrays/{len(arrays) - 1}.npy"}
    if isinstance(value, (list, tuple)):
        items = [_encode(item, arrays) for item in value]
        if not any(isinstance(item, dict) and "unavailable" in item for item in items):
            return {"list" if isinstance(value, list) else "tuple": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, arrays, key) for key, item in value.items()}}
    return {"unavailable": value.name if isinstance(value, Unavailable) else name}


def write(path: str | os.PathLike[str], header: Mapping[str, Any], document: Document) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    arrays: list[Array] = []
    manifest = {**header, **{name: _encode(value, arrays) for name, value in document.items()}}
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


class Archive:
    """An open file."""

    def __init__(self, members: zipfile.ZipFile, context: Mapping[str, Any]) -> None:
        """``context`` supplies, by name, the user's objects that could not be saved."""
        self._members, self._context = members, context
        self.manifest: dict[str, Any] = json.loads(members.read(_MANIFEST))

    def document(self, records: Collection[str]) -> Document:
        """Every field. The kinds in ``records`` are read as dicts."""
        return {name: self._decode(value, records) for name, value in self.manifest.items()}

    def _decode(self, value: Any, records: Collection[str]) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, body),) = value.items()
        if kind == "float":
            return float(body)
        if kind == "unavailable":
            return self._context.get(body, Unavailable(body))
        if kind == "array":
            with self._members.open(body) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is compared at the end of the member
            return array
        if kind in ("list", "tuple"):
            items = [self._decode(item, records) for item in body]
            return items if kind == "list" else tuple(items)
        if kind != "dict" and kind not in records:
            raise ValueError(f"unknown kind {kind!r}")
        return {key: self._decode(item, records) for key, item in body.items()}
