"""Byte counts as people write them."""

import re

from hotset_core.errors import InvalidArgumentError, quoted

KIB, MIB, GIB, TIB = 2**10, 2**20, 2**30, 2**40

_SIZE = re.compile(r"(\d{1,20}(?:\.\d+)?)\s*([a-z%]*)", re.ASCII)
_UNITS = {"": 1, "b": 1}
for _power, _letter in enumerate("kmgt", start=1):
    _UNITS |= dict.fromkeys((_letter, f"{_letter}b"), 1000**_power)
    _UNITS |= dict.fromkeys((f"{_letter}i", f"{_letter}ib"), 1024**_power)


def parse_size(text: str, whole: int | None = None) -> int:
    """Read `512MiB`, `2GB`, a bare byte count or, where there is a `whole`, `60%` of it."""
    if found := _SIZE.fullmatch(text.strip().lower()):
        number, unit = float(found[1]), found[2]
        if unit in _UNITS:
            return int(number * _UNITS[unit])
        if unit == "%" and whole is not None and number <= 100:
            return int(whole * number / 100)
    share = "" if whole is None else ", a share up to 100%"
    raise InvalidArgumentError(
        f"{quoted(text)} is not a size; write 512MiB, 2GB{share} or a count of bytes"
    )


def format_size(size: float) -> str:
    for name, unit in (("TiB", TIB), ("GiB", GIB), ("MiB", MIB), ("KiB", KIB)):
        if abs(size) >= unit:
            return f"{size / unit:.1f} {name}"
    return f"{size:.0f} B"
