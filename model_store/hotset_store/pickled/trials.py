"""Finds, by calling an estimator on made-up rows, the types that its own code accepts."""

import re
from collections.abc import Iterator
from itertools import chain, combinations, islice
from traceback import walk_tb

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.formats.example import BOOLEAN, DATE, FLOAT, INTEGER, TEXT, ColumnType
from hotset_store.pickled.caller import SAMPLE_DATE, Caller, as_column, sample_of
from hotset_store.pickled.fields import ASK_FOR_EXAMPLE, Field

_MAX_MIXES, _MAX_SPECIALS = 64, 128

_Guess = dict[int, tuple[ColumnType, object]]
"""A type and a value for each feature whose type is guessed."""


def find_types(caller: Caller) -> Exception | None:
    """Settle what can be of the guessed fields. Returns an error if no row was answered."""
    guessed = {index: field for index, field in enumerate(caller.fields) if field.guessed}
    failures = []
    for guess in _guesses(guessed):
        if (failure := _try(caller, guess)) is None:
            _adopt(caller, guess)
            return None
        failures.append(failure)
    for field in guessed.values():
        field.usual = _first(field)[0]
    return next((error for error in failures if needs_example(error, caller)), failures[0])


def needs_example(failure: Exception, caller: Caller) -> bool:
    """Whether it shows that no request could succeed, rather than that our row was too odd."""
    if isinstance(failure, AttributeError) and re.match(r"Can only use \.(cat|dt) ", str(failure)):
        return True
    if not caller.signature.borrowed:
        return False
    if isinstance(failure, AttributeError):
        return "'DataFrame' object has no attribute" in str(failure)
    tried = {"1", "1.0", SAMPLE_DATE, *(str(sample_of(field)) for field in caller.fields)}
    modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(failure.__traceback__)]
    lacks_column = isinstance(failure, KeyError) and "pandas.core.indexes.base" in modules[-2:]
    return lacks_column and str(failure).strip("'") not in tried


def _try(caller: Caller, guess: _Guess) -> Exception | None:
    values = {index: value for index, (_, value) in guess.items()}
    return caller.trial(values, {index: wanted for index, (wanted, _) in guess.items()})


def _first(field: Field) -> tuple[ColumnType, object]:
    if field.role == "number":
        return FLOAT, 1.0
    if field.hint is not None and isinstance(label := field.hint.labels[0], str):
        return TEXT, label
    return (TEXT if field.coded_by == "hash" else FLOAT), "1"


def _guesses(fields: dict[int, Field]) -> Iterator[_Guess]:
    """The likeliest first: numbers, then more and more text, then one date or boolean."""
    first = {index: _first(field) for index, field in fields.items()}
    categoricals: _Guess = {
        index: (field.hint, field.hint.labels[0])
        for index, field in fields.items()
        if field.hint is not None and field.hint.kind == "category"
    }
    flipped: _Guess = {
        index: (TEXT if first[index][0] == FLOAT else FLOAT, "1")
        for index, field in fields.items()
        if field.role == "unknown"
    }
    starts = [first, first | categoricals] if categoricals else [first]
    mixes = (mix for size in range(len(flipped) + 1) for mix in combinations(flipped, size))
    all_text = [index for index, (wanted, _) in flipped.items() if wanted == TEXT]
    for mix in chain(islice(mixes, _MAX_MIXES), [all_text]):
        for start in starts:
            yield start | {index: flipped[index] for index in mix}

    specials = (
        starts[-1] | {other: flipped[other] for other in others} | {index: special}
        for others in [(), *combinations(flipped, 1)]
        for index in flipped
        for special in ((TEXT, SAMPLE_DATE), (DATE, SAMPLE_DATE), (BOOLEAN, "1"), (INTEGER, "1"))
    )
    yield from islice(specials, _MAX_SPECIALS)


def _adopt(caller: Caller, guess: _Guess) -> None:
    only_numbers = [
        index
        for index, (wanted, _) in guess.items()
        if wanted in (FLOAT, INTEGER)
        and all(_try(caller, guess | {index: (TEXT, text)}) for text in ("word", SAMPLE_DATE))
    ]
    for index, (wanted, value) in guess.items():
        field = caller.fields[index]
        field.usual = wanted
        if wanted.kind == "category":
            field.take_as_categorical(wanted)
        elif wanted == DATE:
            field.type = DATE
        elif wanted == BOOLEAN:
            field.role, field.type = "number", BOOLEAN
        elif value == SAMPLE_DATE:
            field.hint = ColumnType("text", "", (SAMPLE_DATE,))
        elif index in only_numbers:
            field.role = "number"
            if not caller.signature.named and wanted == FLOAT:
                field.type = FLOAT  # One array holds them all, and it is rarely of integers.


def require_independent_rows(caller: Caller) -> None:
    """Raises InvalidArgumentError if a row's answer depends on the rows beside it."""
    columns = [as_column(_varied(field), field) for field in caller.fields]
    try:
        together = caller(columns).value
        alone = [caller([column[[row]] for column in columns]).value[0] for row in range(3)]
    except Exception:
        return  # These rows are made up, and may not suit it.
    if not np.allclose(together, alone, rtol=1e-4, equal_nan=True):
        names = ", ".join(quoted(field.name) for field in caller.fields if field.opaque)
        raise InvalidArgumentError(
            "its answer for a row depends on the rows beside it, as when a step numbers the "
            f"categories or takes the mean of what it is given; if one of {names} was a pandas "
            f"categorical, {ASK_FOR_EXAMPLE}"
        )


def _varied(field: Field) -> list[object]:
    sample = sample_of(field)
    labels = field.categories or (field.hint.labels if field.hint and sample != "1" else ())
    if labels:
        known = labels if field.role == "category" else list(map(str, labels))
        return [known[0], known[len(known) // 2], known[-1]]
    if field.type in (DATE, BOOLEAN):
        return [sample] * 3
    return [2.0, 30.0, 400.0] if field.role == "number" else ["2", "30", "400"]
