"""Choosing among single-byte code pages, from the few words of a table that are not ASCII.

General detectors judge running prose, and a table has none: its only clue may be "£8" or "Černá".
So each code page decodes those words, and the one whose result looks most like a language wins.
"""

# ruff: noqa: RUF001

import unicodedata
from collections.abc import Sequence
from string import digits

from hotset_core.derive import units
from hotset_core.errors import InvalidArgumentError

# Each language's common letters beyond ASCII, and then its rare ones.
_WESTERN = [
    ("äöüß", "é"),
    ("éèàêç", "ôîâùûëïœ"),
    ("áéíóñ", "úü"),
    ("ãçáéóê", "õíúâôà"),
    ("àèòù", "ìé"),
    ("åäö", "é"),
    ("æøå", "é"),
]
_CENTRAL = [
    ("áíéýěčřšžů", "úňťďó"),
    ("áíéýčšžľ", "úňťďóôäĺŕ"),
    ("łóężąśćń", "ź"),
    ("áéöőóüí", "úű"),
    ("čšžć", "đ"),
    ("ăîâşţ", ""),
]
_CYRILLIC = [("оеаинтсрвлкмдпуяыьгзбчйі", "хжшюцщэфъёїєґўјљњћђџ")]

# With a penalty for each, so that a tie goes to the more usual.
_CODE_PAGES: dict[str, tuple[float, list[tuple[str, str]]]] = {
    "cp1252": (0.0, _WESTERN),
    "cp1250": (0.4, _CENTRAL),
    "cp1251": (0.4, _CYRILLIC),
    "latin-1": (0.5, _WESTERN),
    "iso8859-15": (1.0, _WESTERN),
    "iso8859-2": (1.0, _CENTRAL),
    "cp1254": (1.0, [("ıüşçğö", "âî")]),
    "cp1257": (2.0, [("šėųįąūžč", "ę"), ("āēīšūņļ", "ķģžč")]),
    "cp1253": (2.0, [("αοιετσνηυρπκμλςάέίόή", "ωδγχθφβξζψύώϊ")]),
    "koi8-r": (2.0, _CYRILLIC),
    "cp866": (2.0, _CYRILLIC),
    "cp850": (2.0, _WESTERN),
    "mac-roman": (2.0, _WESTERN),
}
_LOANS = "éëšöü"  # Coupé, Citroën and Škoda turn up in every language.
_SIGNS = "£€¥°²³§©®™±×·•…–—‘’“”„«»´№\xa0"
_WITHIN_WORDS = "’´–—·\xa0"
_COMMON, _RARE, _FOREIGN, _ABSURD = 0.0, 0.5, 2.0, 5.0
_WORST_MEAN = 1.0


def likeliest_code_page(words: Sequence[bytes], where: str) -> str:
    penalties = {page: _penalty(words, page) for page in _CODE_PAGES}
    best = min(penalties, key=lambda page: penalties[page] + _CODE_PAGES[page][0])
    if penalties[best] > _ABSURD + _WORST_MEAN * sum(byte > 127 for byte in b"".join(words)):
        raise InvalidArgumentError(
            f"{where} is in neither Unicode nor a European code page."
            " Name its encoding with --encoding"
        )
    return best


def _penalty(words: Sequence[bytes], page: str) -> float:
    try:
        decoded = [word.decode(page) for word in words]
    except UnicodeDecodeError:
        return float("inf")
    others = [word for word in decoded if not units.kind_of(units.canonical(word.strip(digits)))]
    letters = [char.lower()[0] for word in others for char in word if _is_accented(char)]
    spelling = min(
        sum(
            _COMMON if letter in common else _RARE if letter in rare + _LOANS else _FOREIGN
            for letter in letters
        )
        for common, rare in _CODE_PAGES[page][1]
    )
    # A unit such as "Kč" is a better sign than a word that is merely possible.
    return spelling + sum(map(_word_penalty, others)) - _RARE * (len(decoded) - len(others))


def _is_accented(char: str) -> bool:
    return not char.isascii() and char.isalpha()


def _is_latin(char: str) -> bool:
    return unicodedata.name(char, "").startswith("LATIN")


def _word_penalty(word: str) -> float:
    """How unlike a word of any language this is."""
    padded = f" {word} "
    return sum(
        _character_penalty(*padded[at : at + 3])
        for at, char in enumerate(word)
        if not char.isascii()
    )


def _character_penalty(before: str, char: str, after: str) -> float:
    if not char.isalpha():
        inside = before.isalpha() and after.isalpha() and char not in _WITHIN_WORDS
        return _ABSURD if inside or char not in _SIGNS else _RARE
    neighbours = [other for other in (before, after) if other.isalpha()]
    if any(_is_latin(other) != _is_latin(char) for other in neighbours):
        return _ABSURD
    out_of_case = before.islower() or (before.isupper() and after.islower())
    if char.isupper() and out_of_case:
        return _FOREIGN
    if not neighbours or (_is_latin(char) and _is_accented(before) and _is_accented(after)):
        return _FOREIGN
    return _COMMON
