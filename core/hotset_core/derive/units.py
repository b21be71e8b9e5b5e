"""The units, currencies and multipliers that people write beside numbers.

To teach Hotset another spelling, add it to a table here, in lower case and without spaces. Models
store the names of units, so a spelling that has been released must keep its meaning.
"""

# ruff: noqa: RUF001, SIM905

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

SCANDINAVIAN_MILE = "mil-se"
"""It is written "mil", which elsewhere means a thousand."""

# Each unit's size in the first unit of its kind, and its other spellings.
_MEASURES: dict[str, dict[str, tuple[float, str]]] = {
    "distance": {
        "km": (
            1.0,
            "kms км kilometer kilometers kilometre kilometres kilometros kilómetros quilômetros"
            " chilometri 公里 千米 キロ 킬로 كم กม",
        ),
        "mi": (1.609344, "mile miles mls meilen millas миль 英里"),
        SCANDINAVIAN_MILE: (10.0, ""),
    },
    "volume": {
        "cc": (1.0, "ccm cm3 см3 куб.см cmc ml"),
        "l": (1000.0, "л lt ltr liter liters litre litres litro litros 升"),
    },
    "power": {
        "kW": (1.0, "квт 千瓦"),
        "PS": (0.73549875, "cv ch pk hk cp ks bg л.с лс к.с 马力 馬力 마력"),
        "hp": (0.745699872, "bhp horsepower"),
    },
    "torque": {
        "Nm": (1.0, "n·m нм"),
        "kgm": (9.80665, "kg-m kgfm"),
        "lb-ft": (1.3558179, "lbft ft-lb ft-lbs"),
    },
    "mass": {"kg": (1.0, "кг kgs 公斤"), "lb": (0.45359237, "lbs")},
    "area": {"m2": (1.0, "м2 sqm"), "sqft": (0.09290304, "ft2")},
}
_CURRENCIES = {
    "£": "gbp",
    "€": "eur euro euros",
    "$": "usd us$ u$s",
    "₽": "rub руб р рублей",
    "₴": "uah грн",
    "₹": "inr rs",
    "¥": "jpy 円",
    "₺": "try tl",
    "₩": "krw 원",
    "₫": "vnd đ vnđ đồng",
    "₸": "kzt тг",
    "฿": "thb บาท",
    "₦": "ngn",
    "₱": "php",
    "zł": "pln zl",
    "Kč": "czk kc",
    "Ft": "huf",
    "лв": "bgn",
    "lei": "ron",
    "R$": "brl",
    "A$": "aud au$",
    "C$": "cad ca$",
    "CHF": "fr",
    "kr": "",
    "CNY": "rmb 元",
    "NZD": "nz$",
    "IDR": "rp",
    "MYR": "rm",
    "MAD": "dh dhs",
    "KES": "ksh",
    "BDT": "tk",
    **dict.fromkeys("AED AZN BYN DKK EGP LKR MXN NOK PKR QAR SAR SEK SGD ZAR".split(), ""),
}
# Units that convert to no other.
_OTHERS = {
    "kmpl": "km/l",
    "l/100km": "л/100км",
    "cyl": "cylinder cylinders cilindros zylinder 缸",
    "rpm": "u/min tr/min об/мин",
    **dict.fromkeys("% mpg kWh mph km/h g/km km/kg mm cm".split(), ""),
}
# Spellings that mean another unit among quantities of some kind: Polish "KM" is horsepower.
_HOMONYMS = {("km", "power"): "PS"}

# By power of ten.
_MULTIPLIERS = {
    3: "k thousand tys tyś тыс тис tis tsd tausend mil mila mille bin ezer ribu rb nghìn ngàn"
    " хил ألف 千 천",
    4: "万 萬 만",
    5: "lakh lakhs lac lacs लाख แสน",
    6: "million millions mio mln mn млн milyon milhão milhões millón millones milioni juta jt"
    " triệu tr مليون ล้าน 百万",
    7: "crore crores cr करोड़ 千万",
    8: "亿 億 억",
    9: "billion bn mrd mld млрд milyar miliar tỷ tỉ",
}
_CONTRACTIONS = {"tkm": "tsd km", "ткм": "тыс km", "т.км": "тыс km", "teur": "tsd €", "t€": "tsd €"}
MILLION = "M"
"""A multiplier only as a capital, or after a currency: "4.5 m" is a length."""

_EXPONENTS = {word: power for power, words in _MULTIPLIERS.items() for word in words.split()}
_MULTIPLIER = re.compile(
    "|".join(
        # Chinese, Japanese and Korean put no space between a multiplier and its unit.
        word if word >= "\u3000" else rf"{word}(?![^\W\d])\.?"
        for word in sorted(_EXPONENTS, key=len, reverse=True)
    )
)
_SIZES = {unit: size for units in _MEASURES.values() for unit, (size, _) in units.items()}
_KINDS = (
    {unit: kind for kind, units in _MEASURES.items() for unit in units}
    | dict.fromkeys(_CURRENCIES, "money")
    | {unit: unit for unit in _OTHERS}
)
_SPELLINGS = (
    {unit: others for units in _MEASURES.values() for unit, (_, others) in units.items()}
    | _CURRENCIES
    | _OTHERS
)
_BY_SPELLING = {
    spelling: unit
    for unit, others in _SPELLINGS.items()
    for spelling in (unit.casefold(), *others.split())
}


class Unit(NamedTuple):
    """What follows a number: "tys. km" is the multiplier "tys" and the base unit "km"."""

    multiplier: str = ""
    base: str = ""

    def __str__(self) -> str:
        return f"{self.multiplier} {self.base}".strip()

    @property
    def exponent(self) -> int:
        return 6 if self.multiplier == MILLION else _EXPONENTS.get(self.multiplier, 0)


BARE = Unit()


@lru_cache(maxsize=256)
def parse_unit(written: str) -> Unit:
    """The multiplier and unit in a short text. It reads back what `str(unit)` gives."""
    first, _, rest = written.strip().partition(" ")
    if first == MILLION:
        return Unit(MILLION, canonical(rest))
    folded = unicodedata.normalize("NFKC", written).casefold().strip()
    folded = _CONTRACTIONS.get(canonical(folded), folded)
    if not kind_of(canonical(folded)) and (found := _MULTIPLIER.match(folded)):
        return Unit(found[0].rstrip("."), canonical(folded[found.end() :]))
    return Unit("", canonical(folded))


def canonical(written: str) -> str:
    """One spelling for a unit: "mi" for "Miles". An unknown word is only folded."""
    folded = "".join(unicodedata.normalize("NFKC", written).casefold().split()).rstrip(".")
    return _BY_SPELLING.get(folded, folded)


def kind_of(unit: str) -> str | None:
    """What a unit measures, such as "distance" or "money"; None if it is not known."""
    if len(unit) == 1 and unicodedata.category(unit) == "Sc":
        return "money"
    return _KINDS.get(unit)


def meant(unit: str, kind: str | None) -> str:
    """The unit that this one stands for among quantities of that kind."""
    return _HOMONYMS.get((unit, kind or ""), unit)


def has_rivals(unit: str) -> bool:
    """Whether the same thing is also measured in other units."""
    return unit in _SIZES or unit == "%"


def factor(unit: str, wanted: str) -> float | None:
    """What turns a number in one base unit into one in another; None if nothing can."""
    unit = meant(unit, kind_of(wanted))
    if unit == wanted or not unit:
        return 1.0
    if not wanted:
        # An unknown word may well be a multiplier that the table above lacks.
        return 1.0 if kind_of(unit) else None
    if unit in _SIZES and kind_of(unit) == kind_of(wanted):
        return _SIZES[unit] / _SIZES[wanted]
    return None


def conversion(unit: Unit, wanted: Unit) -> tuple[int, float] | None:
    """The power of ten and the factor that convert to `wanted`, which a bare number is in."""
    if wanted.base == SCANDINAVIAN_MILE and unit in (Unit("mil"), Unit("mil", wanted.base)):
        unit = Unit("", wanted.base)
    # A model may have stored "M" as the unknown unit "m".
    if unit == BARE or (unit, wanted) == (Unit(MILLION), Unit("", "m")):
        return 0, 1.0
    ratio = factor(unit.base, wanted.base)
    return None if ratio is None else (unit.exponent - wanted.exponent, ratio)
