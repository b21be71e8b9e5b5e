"""A cell as text: whether it is missing, its narrow form, and its words."""

# ruff: noqa: SIM905

import re
import unicodedata

from hotset_core.derive import units
from hotset_core.keys import GLOBAL, fold, join_key, split_key

PADDING = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u200b\u3000\ufeff"

MISSING = frozenset(
    {"", "n/a", "n.a.", "n.a", "n/d", "k.a.", "н/д", "null", "(null)", "nan", "<na>", "\\n"}
    | {"-", "--", "---", "\u2013", "\u2014", "?", "(blank)"}
    | {"#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
)
"""Missing in any column, in lower case."""

MISSING_NUMBER = MISSING | frozenset(
    "na,none,nil,unknown,missing,not available,not specified,undefined,.,unbekannt,keine angabe,"
    "inconnu,non renseigné,desconocido,no disponible,não informado,non disponibile,onbekend,brak,"
    "brak danych,belirtilmemiş,bilinmiyor,не указано,не указан,нет данных,不明,未知,暂无".split(",")
)
"""Missing among numbers. Among names these are kept, since a trim may be called "None"."""

MAX_TEXT = 1000
"""Rules read this many characters of a cell."""

MAX_NUMERAL = 64
"""A longer cell is not one number."""

_WIDE = re.compile("[\u3000\uff01-\uffee]+")
_WORD_BREAK = re.compile(r"[\s_,;|()\[\]{}\"'!*]+(?<!\d,(?=\d))")
_EMPTY_PARTS = re.compile(r"\s/\s|[\s()]+")
_DIGIT = re.compile(r"\d")


def narrow(text: str) -> str:
    """The text with full-width letters and digits, and half-width kana, in their usual forms."""
    if text.isascii():
        return text
    return _WIDE.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


def narrow_key(key: str) -> str:
    """The segment key that `train` makes of this one's parts."""
    return key if key == GLOBAL else join_key(map(narrow, split_key(key)))


def is_missing(text: str) -> bool:
    return text.strip(PADDING).lower() in MISSING


def is_missing_number(text: str) -> bool:
    """Whether a cell among numbers plainly has none: "unknown", "- / -", "null bhp" or "bhp"."""
    text = narrow(text).strip(PADDING).lower()
    if text in MISSING_NUMBER:
        return True
    if len(text) > MAX_NUMERAL:
        return False
    parts = _EMPTY_PARTS.split(text)
    rest = "".join(part for part in parts if part.strip("-\u2013/") and part not in MISSING_NUMBER)
    return not rest or bool(units.kind_of(units.canonical(rest)))


def outline(text: str) -> str:
    """What cells of one pattern share: "25.1 km/kg" and "30.4 KM/kg" are "99.9 km/kg"."""
    return _DIGIT.sub("9", text.strip(PADDING)[:MAX_NUMERAL].lower())


def words(text: str) -> list[str]:
    """The folded words of a title. "Golf_1,6_TDI (5dr)" has "golf", "1,6", "tdi" and "5dr"."""
    text = text[:MAX_TEXT]
    folded = text.lower() if text.isascii() else fold(narrow(text))
    return [word for part in _WORD_BREAK.split(folded) if (word := part.strip("-\u2013./:+"))]
