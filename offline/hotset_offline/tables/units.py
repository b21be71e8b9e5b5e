"""The units and currencies that people write beside numbers."""

# ruff: noqa: RUF001

import unicodedata

# Each unit's size in the first unit of its kind, and its other spellings.
_MEASURES: dict[str, dict[str, tuple[float, str]]] = {
    "distance": {
        "km": (1.0, "kms км kilometer kilometers kilometre kilometres"),
        "mi": (1.609344, "mile miles mls"),
    },
    "volume": {
        "cc": (1.0, "ccm cm3 см3"),
        "l": (1000.0, "л ltr liter liters litre litres"),
    },
    "power": {
        "kW": (1.0, "квт"),
        "PS": (0.73549875, "cv ch pk л.с лс"),
        "hp": (0.745699872, "bhp"),
    },
    "mass": {"kg": (1.0, "кг kgs"), "lb": (0.45359237, "lbs")},
    "area": {"m2": (1.0, "м2 sqm"), "sqft": (0.09290304, "ft2")},
}
_CURRENCIES = {
    "£": "gbp",
    "€": "eur euro euros",
    "$": "usd us$",
    "₽": "rub руб р",
    "₴": "uah грн",
    "₹": "inr rs",
    "¥": "jpy 円",
    "₺": "try tl",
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
    **dict.fromkeys(["AED", "DKK", "MXN", "NOK", "SEK", "ZAR"], ""),
}
_OTHERS = ("%", "mpg", "kWh", "mph", "km/h", "g/km", "l/100km", "kmpl", "Nm", "mm", "cm")

_SIZES = {unit: size for units in _MEASURES.values() for unit, (size, _) in units.items()}
_KINDS = (
    {unit: kind for kind, units in _MEASURES.items() for unit in units}
    | dict.fromkeys(_CURRENCIES, "money")
    | {unit: unit for unit in _OTHERS}
)
_SPELLINGS = (
    {unit: others for units in _MEASURES.values() for unit, (_, others) in units.items()}
    | _CURRENCIES
    | dict.fromkeys(_OTHERS, "")
)
_BY_SPELLING = {
    spelling: unit
    for unit, others in _SPELLINGS.items()
    for spelling in (unit.casefold(), *others.split())
}


def canonical(written: str) -> str:
    """One spelling for a unit: "mi" for "Miles". An unknown word is only folded."""
    folded = "".join(unicodedata.normalize("NFKC", written).casefold().split()).rstrip(".")
    return _BY_SPELLING.get(folded, folded)


def kind_of(unit: str) -> str | None:
    """What a unit measures, such as "distance" or "money"; None if it is not known."""
    if len(unit) == 1 and unicodedata.category(unit) == "Sc":
        return "money"
    return _KINDS.get(unit)


def has_rivals(unit: str) -> bool:
    """Whether the same thing is also measured in other units."""
    return unit in _SIZES or unit == "%"


def factor(unit: str, wanted: str) -> float | None:
    """What turns a number in `unit` into one in `wanted`; None if nothing can."""
    if unit == wanted or not unit:
        return 1.0
    if not wanted:
        # An unknown word may well be a multiplier, such as "lakh" or "Mio".
        return 1.0 if kind_of(unit) else None
    if unit in _SIZES and kind_of(unit) == kind_of(wanted):
        return _SIZES[unit] / _SIZES[wanted]
    return None
