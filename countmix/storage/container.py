"""A zip file of one JSON manifest and numeric arrays: written atomically, read with suspicion."""

from __future__ import annotations

import contextlib
import json
import math
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from countmix import limits
from countmix.errors import DataError

_MANIFEST = "manifest.json"
_MANIFEST_BYTES = 256 * 2**20


def _create_like(target: Path, path: Path) -> BinaryIO:
    """A new file that is never open to more people than a target that it will replace."""
    if not target.is_file():
        return path.open("xb")
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # Those rights were another group's.
    with contextlib.suppress(OSError):  # Some file systems keep no modes.
        path.chmod(mode)
    return file


def write(path: str | os.PathLike, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """A reader sees the old file or the whole new one, never a part."""
    target = Path(path).resolve()
    text = json.dumps(manifest, allow_nan=False)
    if (
        sum(array.nbytes + 1000 for array in arrays.values()) + len(text) > limits.FILE_BYTES
        or len(text) > _MANIFEST_BYTES
    ):
        raise DataError(
            f"The fit is larger than the {limits.FILE_BYTES / 2**30:g} GiB that a "
            "saved file may be."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _create_like(target, partial) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        npy.write_array(
                            member, np.ascontiguousarray(array), (1, 0), allow_pickle=False
                        )
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        if (
            dtype.kind not in "biufmM"
            or math.prod(shape) * dtype.itemsize != info.file_size - member.tell()
        ):
            raise ValueError(f"{info.filename} is not the plain array that it claims to be")
    with archive.open(info) as member:
        return npy.read_array(member, allow_pickle=False)


def read(file: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The manifest and the arrays. Nothing is allocated beyond the file's own size."""
    size = os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        claimed = sum(info.file_size for info in archive.infolist())
        if (
            max(size, claimed) > limits.FILE_BYTES
            or archive.getinfo(_MANIFEST).file_size > _MANIFEST_BYTES
        ):
            raise DataError(
                f"The file is larger than the {limits.FILE_BYTES / 2**30:g} GiB that "
                "a saved fit may be."
            )
        if claimed > size or any(info.compress_type != zipfile.ZIP_STORED for info in members):
            raise ValueError("its contents are compressed, or larger than the file")
        manifest = json.loads(archive.read(_MANIFEST))
        return manifest, {
            info.filename[:-4]: _read_array(archive, info)
            for info in members
            if info.filename.endswith(".npy")
        }
