"""Recognising Chinese, Japanese and Korean encodings, by how common the decoded characters are.

Each national standard puts its everyday characters in one block. Text in the right encoding stays
almost wholly inside it, and text in a wrong one does not.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hotset_core.errors import InvalidArgumentError


class _Encoding(NamedTuple):
    codec: str
    language: str
    standard: str
    """A codec in which everyday characters have two bytes, the first among `everyday`."""
    everyday: Sequence[int]


_SYMBOLS = (0xA1, 0xA2, 0xA3)
_JAPANESE = (*_SYMBOLS, 0xA4, 0xA5, *range(0xB0, 0xD0))
# Narrowest block first: Korean text also decodes as everyday Chinese, but not the reverse.
_ENCODINGS = (
    _Encoding("cp932", "Japanese", "euc_jp", _JAPANESE),
    _Encoding("cp949", "Korean", "euc_kr", (*_SYMBOLS, *range(0xB0, 0xC9))),
    _Encoding("euc_jp", "Japanese", "euc_jp", _JAPANESE),
    _Encoding("gb18030", "Chinese", "gb2312", (*_SYMBOLS, *range(0xB0, 0xD8))),
    _Encoding("cp950", "Chinese", "big5", range(0xA1, 0xC7)),
)
_RUN = re.compile(r"[^\x00-\x7f]+")
# A European letter and the ASCII one after it often decode as one East Asian character.
_HIGH = r"[^\x00-\x7f]"
_ACCENTED_LETTER = re.compile(rf"(?<!{_HIGH}){_HIGH}(?=[A-Za-z])|(?<=[A-Za-z]){_HIGH}(?!{_HIGH})")
_HALF_WIDTH_KANA = re.compile("[\uff61-\uff9f]")
_VOICED_KANA = re.compile("[\uff73\uff76-\uff84\uff8a-\uff8e][\uff9e\uff9f]")
_VOICING = re.compile("[\uff9e\uff9f]")
_SUSPECT, _SURE = 0.7, 0.9
_ENOUGH_CHARACTERS = 16


def east_asian_encoding(cells: Sequence[bytes], where: str) -> str | None:
    """The codec of these cells, or None if they are not East Asian. Asks if it cannot be sure."""
    judged = [(*_everyday_share(cells, encoding), encoding) for encoding in _ENCODINGS]
    share, characters, best = max(judged, key=lambda judgement: judgement[0])
    if share < _SUSPECT:
        return None
    rivals = sum(other == share for other, _, _ in judged) > 1
    if share < _SURE or characters < _ENOUGH_CHARACTERS * (2 if rivals else 1):
        possible = (f"{one.codec} for {one.language}" for fit, _, one in judged if fit >= _SUSPECT)
        raise InvalidArgumentError(
            f"{where} is not Unicode, and has too little text to be sure of its encoding."
            f" Name it with --encoding: perhaps {', or '.join(possible)}"
        )
    return best.codec


def _everyday_share(cells: Sequence[bytes], encoding: _Encoding) -> tuple[float, int]:
    """The share of non-ASCII characters that are everyday ones, and how many of those differ."""
    text = b"\n".join(cells).decode(encoding.codec, "replace")
    found = "".join(_RUN.findall(_ACCENTED_LETTER.sub("\ufffd", text)))
    everyday = {char for char in set(found) if _is_everyday(char, encoding)}
    # Any byte decodes as half-width kana. Real ones have voicing marks, and only where they fit.
    if 0 < len(_VOICING.findall(text)) == len(_VOICED_KANA.findall(text)):
        everyday.update(_HALF_WIDTH_KANA.findall(found))
    return sum(char in everyday for char in found) / max(len(found), 1), len(everyday)


def _is_everyday(char: str, encoding: _Encoding) -> bool:
    encoded = char.encode(encoding.standard, "ignore")
    return len(encoded) == 2 and encoded[0] in encoding.everyday
