"""The envelope of a forecaster and of its saved counts: a JSON header and plain arrays.

It is an uncompressed zip of `.npy` files, so `numpy.load` opens it, every member has a checksum,
and nothing in it can be larger than the file or be a pickle.
"""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numpy.lib.format import read_array, write_array
from numpy.typing import NDArray

from hotset_core.errors import DataLossError, InvalidArgumentError, ResourceExhaustedError
from hotset_core.sizes import MIB, format_size

Arrays = Mapping[str, NDArray[Any]]
T = TypeVar("T")

VERSION = 1
MAX_BYTES = 256 * MIB
_HEADER = "header.json"


def pack(kind: str, header: Mapping[str, object], arrays: Arrays) -> bytes:
    data = io.BytesIO()
    # A bare ZipInfo has a fixed date, so equal contents give equal bytes.
    with zipfile.ZipFile(data, "w") as archive:
        stamped = {"format": f"hotset {kind}", "version": VERSION, **header}
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(stamped))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                write_array(member, array, allow_pickle=False)
    return data.getvalue()


def unpack(path: str, kind: str, build: Callable[[dict[str, Any], Arrays], T]) -> T:
    """What `build` makes of a file. Whatever it or the reading trips over is damage."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ResourceExhaustedError(
                f"{path} is larger than the limit of {format_size(MAX_BYTES)} for a {kind} file"
            )
        try:
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive, path, kind)
                return build(header, _read_arrays(archive))
        except _NewerVersionError:
            raise
        except Exception as error:
            raise DataLossError(f"{path} is damaged, or is not a {kind} file: {error}") from error


class _NewerVersionError(InvalidArgumentError):
    pass


def _read_header(archive: zipfile.ZipFile, path: str, kind: str) -> dict[str, Any]:
    members = archive.infolist()
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise ValueError("its members are too large")
    header: dict[str, Any] = json.loads(archive.read(_HEADER))
    if header["format"] != f"hotset {kind}":
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise _NewerVersionError(
            f"{path} is a version {header['version']} {kind} file, and this Hotset reads up to "
            f"version {VERSION}; upgrade Hotset"
        )
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed")
    return header


def _read_arrays(archive: zipfile.ZipFile) -> Arrays:
    return {
        name.removesuffix(".npy"): read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
        for name in archive.namelist()
        if name != _HEADER
    }
