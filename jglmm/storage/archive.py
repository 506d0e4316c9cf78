"""A tree of JSON values and NumPy arrays as one zip file, written whole or not at all."""

import io
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jglmm.errors import InputError

MANIFEST = "fit.json"
_REFERENCE = "$array"


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def _write_zip(file: IO[bytes], tree: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {_REFERENCE: name}

    manifest = json.dumps(tree, default=refer, allow_nan=False)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(MANIFEST, "w", force_zip64=len(manifest) > 2**30) as member:
            member.write(manifest.encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def write(path: Path, tree: dict[str, Any]) -> None:
    """Write beside `path`, then rename. A link is followed, and an old file's permissions are kept."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        file = temporary.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with file:
            if target.exists():
                shutil.copymode(target, temporary)
            _write_zip(file, tree)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def with_arrays(archive: zipfile.ZipFile, manifest: bytes) -> Any:
    """The tree that `manifest` describes, with each array in the place of its reference."""

    def resolve(node: dict[str, Any]) -> Any:
        if node.keys() != {_REFERENCE}:
            return node
        # Only a member that is read to its end has its checksum verified.
        return np.lib.format.read_array(io.BytesIO(archive.read(node[_REFERENCE])), allow_pickle=False)

    return json.loads(manifest, object_hook=resolve)
