"""Dates as many languages write them."""

# ruff: noqa: RUF001

import re

from hotset_core.derive.cells import MAX_NUMERAL, MAX_TEXT, narrow

# One line for each month. A word names it if it is one of these, or their first three or four
# letters. Those that end in "-" take any ending, as Slavic cases need.
_MONTHS = (
    "january januar jänner janvier enero janeiro gennaio januari ocak stycz- led- январ- січ-"
    " ianuarie január tammikuu-",
    "february februar février febrero fevereiro febbraio februari şubat lut- únor- феврал- лют-"
    " februarie február helmikuu-",
    "march märz mrz mars marzo março maart mrt mart maret marca marzec břez- март- берез- martie"
    " március maaliskuu-",
    "april avril abril aprile nisan kwie- dub- апрел- квіт- aprilie április huhtikuu-",
    "may mai mayo maio maggio mei mayıs maj maja květ- май мая трав- május toukokuu-",
    "june juni juin junio junho giugno haziran czerw- červen června июн- черв- iunie június"
    " kesäkuu-",
    "july juli juillet julio julho luglio temmuz lip- červenec července июл- лип- iulie július"
    " heinäkuu-",
    "august août agosto augustus augusti agustus ağustos sierp- srp- август- серп- augusztus"
    " elokuu-",
    "september septembre septiembre setembro settembre eylül wrze- září сентябр- верес-"
    " septembrie szeptember syyskuu-",
    "october oktober octobre octubre outubro ottobre ekim październik- říj- октябр- жовт-"
    " octombrie október lokakuu-",
    "november novembre noviembre novembro kasım listopad- ноябр- листопад- noiembrie marraskuu-",
    "december dezember décembre diciembre dezembro dicembre desember aralık grud- prosin- декабр-"
    " груд- decembrie joulukuu-",
)


def _month_pattern(names: str) -> str:
    stems = {name.rstrip("-")[:length] for name in names.split() for length in (3, 4)}
    return "|".join([*names.replace("-", r"[^\W\d]{0,4}").split(), *sorted(stems)])


_NAMES = [_month_pattern(names) for names in _MONTHS]
_NAME = rf"(?:{'|'.join(_NAMES)})"
_YEAR = r"(?:19|20)\d\d"
_GAP = r"(?:[-/., ]+(?:del? |of )?)"
_WEEKDAY = r"(?:[^\W\d]{2,12}[.,]? )?"
_TIME = r"(?:[t, ].*)?"

DATE = (
    rf"{_YEAR}[-/.] ?\d\d?[-/.] ?\d\d?\.?{_TIME}"
    rf"|\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?{_TIME}"
    rf"|(?:0?[1-9]|1[0-2])[-/]{_YEAR}|{_YEAR}[-/](?:0?[1-9]|1[0-2])|[01]\d\.{_YEAR}"
    rf"|{_YEAR} ?[年년] ?\d\d? ?[月월].*"
    rf"|{_WEEKDAY}(?:\d\d?(?:st|nd|rd|th|er)?{_GAP})?{_NAME}{_GAP}(?:\d\d?(?:st|nd|rd|th)?{_GAP})?"
    rf"\d\d(?:\d\d)?{_TIME}"
    rf"|{_YEAR}{_GAP}{_NAME}(?:{_GAP}.*)?"
    rf"|\d\d? (?:de )?{_NAME}\.?(?:,? (?:\S+ )?\d\d?:\d\d)?"
)
"""Matches the whole of a date in lower case. It is compiled by training, which alone needs it."""

_FOUR_DIGITS = re.compile(rf"(?<![\d.,]){_YEAR}(?!\d| ?(?:cc|cm|rpm|km|kg))|(?<=\d\.){_YEAR}(?!\d)")
_TWO_DIGITS = re.compile(r"(?:\d\d?[-/. ])?(?:\d\d?(?=[-/.]\d\d\Z)|[^\W\d]{3,9})[-/.' ]+(\d\d)")
_MONTH_BESIDE = re.compile(rf"\A(\d\d?)[-/.]{_YEAR}|\A{_YEAR} ?[-/.年년] ?(\d\d?)(?!\d)")
_LETTERS = re.compile(r"[^\W\d]{3,}")
_MONTH_BY_START = {
    name.rstrip("-")[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4)
}
_LAST_SHORT_YEAR = 49


def year_in(text: str, *, months: bool) -> float | None:
    """The first year in a text. With `months` the text is a date, and July 2015 is 2015.5."""
    text = narrow(text[: MAX_NUMERAL if months else MAX_TEXT]).strip().lower()
    if found := _FOUR_DIGITS.search(text):
        year = int(found[0])
    elif months and (found := _TWO_DIGITS.fullmatch(text)):
        year = int(found[1]) + (2000 if int(found[1]) <= _LAST_SHORT_YEAR else 1900)
    else:
        return None
    return year + (_month_in(text) - 1) / 12 if months else float(year)


def _month_in(date: str) -> int:
    """January if it is not told, or if it could be the day, as in 03/04/2015."""
    if found := _MONTH_BESIDE.match(date):
        month = int(found[1] or found[2])
        return month if 1 <= month <= 12 else 1
    for word in _LETTERS.findall(date):
        if named := _MONTH_BY_START.get(word[:4]) or _MONTH_BY_START.get(word[:3]):
            return named
    return 1
