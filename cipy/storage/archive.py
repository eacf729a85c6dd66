"""Plain values as a zip file of JSON and NumPy arrays. Reading one runs no code."""

import hashlib
import json
import math
import os
import uuid
import zipfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cipy._portable import Unavailable
from cipy._typing import Array
from cipy.errors import CipyError

_MANIFEST = "manifest.json"
_HEADER = ("format", "version", "written_by", "digest")
#: A file may unpack to this many bytes, or to this many times its size, beyond its rows' own.
_ALWAYS_READ, _RATIO = 1 << 28, 50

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


def _digest(manifest: Mapping[str, Any], members: zipfile.ZipFile) -> str:
    """Of the fields, and of each array's size and checksum. It shows edits, and is no signature."""
    fields = {name: value for name, value in manifest.items() if name not in _HEADER}
    arrays = [
        (m.filename, m.file_size, m.CRC) for m in members.infolist() if m.filename != _MANIFEST
    ]
    return hashlib.sha256(json.dumps([fields, sorted(arrays)]).encode()).hexdigest()


def _like(target: Path, partial: Path) -> None:
    """Give the new file the owner, group and mode of the one that it replaces."""
    old = target.stat()
    mode = old.st_mode & 0o777
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(partial, -1, old.st_gid)
            os.chown(partial, old.st_uid, -1)
    os.chmod(partial, mode if partial.stat().st_gid == old.st_gid else mode & ~0o070)


def write(path: str | os.PathLike[str], header: Mapping[str, Any], document: Document) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    arrays: list[Array] = []
    manifest = {**header, **{name: _encode(value, arrays) for name, value in document.items()}}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise CipyError(f"Cannot save to {path}. Give a file name in a folder that exists.")
    partial = target.with_name(f".cipy-{uuid.uuid4().hex}.partial")
    try:
        mode = 0o600 if target.exists() else 0o666
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
                manifest["digest"] = _digest(manifest, archive)
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _like(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


class Archive:
    """An open file."""

    def __init__(self, members: zipfile.ZipFile, size: int, context: Mapping[str, Any]) -> None:
        """``context`` supplies, by name, the user's objects that could not be saved."""
        self._members, self._size, self._context = members, size, context
        self._named, self._hollow = set[str](), False
        kinds = {member.compress_type for member in members.infolist()}
        if kinds - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:  # others unpack with no bound
            raise ValueError("unknown compression")
        entry = members.getinfo(_MANIFEST)
        # Parsed JSON takes some thirty times the room of its text.
        if entry.file_size > max(_ALWAYS_READ // 32, 10 * entry.compress_size):
            raise ValueError("the manifest unpacks to far more than results do")
        with members.open(entry) as text:
            self.manifest: dict[str, Any] = json.loads(text.read(entry.file_size))

    def check_digest(self) -> None:
        """Refuse a file that is not as it was written."""
        if self.manifest["digest"] != _digest(self.manifest, self._members):
            raise ValueError("it was changed after it was saved")

    def check_size(self, expected: int) -> None:
        """Refuse a file that unpacks to far more than the bytes ``expected`` of its rows."""
        total = sum(self._members.getinfo(name).file_size for name in self._named)
        if total > expected + max(_ALWAYS_READ, _RATIO * self._size):
            raise ValueError("it unpacks to far more than results do")

    def document(self, records: Collection[str], *, hollow: bool = False) -> Document:
        """Every field. The kinds in ``records`` are read as dicts.

        ``hollow`` arrays have their shape and type, and take no memory.
        """
        self._named, self._hollow = set(), hollow
        return {name: self._decode(value, records) for name, value in self.manifest.items()}

    def _array(self, name: str) -> Array:
        if name in self._named:
            raise ValueError(f"{name} is named twice")
        self._named.add(name)
        with self._members.open(name) as member:
            if not self._hollow:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read(1)  # the checksum is compared at the end of the member
                return array
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} has an unknown header")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            size = member.tell() + math.prod(shape) * dtype.itemsize
        if size != self._members.getinfo(name).file_size or dtype.itemsize > 4096:
            raise ValueError(f"{name} is not as long as its header says")
        return np.broadcast_to(np.zeros((), dtype), shape)

    def _decode(self, value: Any, records: Collection[str]) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, body),) = value.items()
        if kind == "float":
            return float(body)
        if kind == "unavailable":
            return self._context.get(body, Unavailable(body))
        if kind == "array":
            return self._array(body)
        if kind in ("list", "tuple"):
            items = [self._decode(item, records) for item in body]
            return items if kind == "list" else tuple(items)
        if kind != "dict" and kind not in records:
            raise ValueError(f"unknown kind {kind!r}")
        return {key: self._decode(item, records) for key, item in body.items()}
