"""Decides whether an estimator can be served, and with which types."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.formats.example import DATE, FLOAT, TEXT, TRUTH_WORDS, ColumnType, Example
from hotset_store.pickled import frames
from hotset_store.pickled.caller import Caller, ManyOutputsError, TargetTransform
from hotset_store.pickled.checking import Reference, answers_of, own_answers
from hotset_store.pickled.estimators import require_regressor, unused_best_iteration
from hotset_store.pickled.fields import ASK_FOR_EXAMPLE, ASK_FOR_TYPED_EXAMPLE, Signature
from hotset_store.pickled.model import PickledModel, error_summary
from hotset_store.pickled.precision import settle_precision
from hotset_store.pickled.signature import signature_of
from hotset_store.pickled.trials import find_types, needs_example, require_independent_rows

# Raised by an estimator that is broken, whatever row it is given. NotFittedError is the first.
_BROKEN = (AttributeError, ImportError, NameError)

_MAX_RETYPINGS, _ROWS_TRIED = 32, 16
_WRITTEN_ALIKE = {
    "integer": (TEXT, FLOAT),
    "boolean": tuple(ColumnType("text", "", words) for words in TRUTH_WORDS),
}
"""The other types that a CSV file's column may have had."""


class Examined(NamedTuple):
    """An estimator that can be served."""

    caller: Caller
    example: Example | None
    """With the types that the estimator turned out to take."""
    reference: Reference | None
    """Its own answers for the example's rows, if there are any."""
    warnings: list[str]
    unproven: bool
    """Whether no row, of an example or made up, has been answered."""


def examine(
    estimator: Any, example: Example | None = None, transform: TargetTransform = ""
) -> Examined:
    """Raises InvalidArgumentError unless it is a regressor whose types are known well enough."""
    try:
        require_regressor(estimator)
        return _examine(estimator, example, transform)
    except InvalidArgumentError:
        raise
    except Exception as error:
        raise InvalidArgumentError(f"it cannot be examined: {error_summary(error)}") from None


def reopen(
    estimator: Any, example: Example | None, transform: TargetTransform, *, precise: bool
) -> tuple[Caller, Exception | None]:
    """The caller that `examine` once made, and what it raises for a made-up row."""
    caller = Caller(estimator, signature_of(estimator, example), transform)
    if precise and not (example is not None and example.exact):
        settle_precision(estimator, caller.fields)
    failure = find_types(caller)
    if isinstance(failure, ManyOutputsError):
        raise failure
    # `find_types` may have changed the fields, and a caller keeps what it derives from them.
    return Caller(estimator, caller.signature, transform), failure


def _examine(estimator: Any, example: Example | None, transform: TargetTransform) -> Examined:
    reference = None
    if example is not None and example.table is not None:
        caller, failure = reopen(estimator, example, transform, precise=True)
        reference = own_answers(caller, example)
        if not reference.answered:  # Perhaps its text was a categorical when it was fitted.
            example = replace(example, table=None, exact=False, polars=False)
    if example is not None and not example.exact:
        example = _likeliest_types(estimator, example)
    if reference is None or not reference.answered:
        caller, failure = reopen(estimator, example, transform, precise=True)
        reference = _reference(caller, example) if example else None

    warnings = [unused_best_iteration(estimator)]
    if example is None or not example.exact:
        warnings.append(settle_precision(estimator, caller.fields))
    if reference is not None and reference.answered:
        failure = None
    elif reference is not None:
        _refuse_unanswered(caller, reference, failure)
        warnings.append(f"no example row could be checked: {reference.fault}")
        reference = None
    elif failure is not None:
        _refuse_failure(caller, failure)
        warnings.append(
            f"it failed on every trial row ({error_summary(failure)}); {ASK_FOR_EXAMPLE}"
        )
    elif caller.signature.borrowed:
        warnings.append(f"its features are named by a later step than its first; {ASK_FOR_EXAMPLE}")
    if example is None:
        warnings += [
            f"{quoted(field.name)} is taken to be a date, as no other type was answered"
            for field in caller.fields
            if field.type == DATE
        ]
    if reference is None and any(field.opaque for field in caller.fields):
        require_independent_rows(caller)
    return Examined(caller, example, reference, list(filter(None, warnings)), failure is not None)


def _reference(caller: Caller, example: Example) -> Reference:
    return answers_of(PickledModel(caller, 0, len(caller.fields)), example)


def _refuse_unanswered(caller: Caller, reference: Reference, failure: Exception | None) -> None:
    # One example may serve a whole folder, in which each model knows only its own categories.
    if failure is None and "not one of the categories" in reference.fault:
        return
    opaque = any(field.opaque for field in caller.fields)
    advice = f"; if a column was a categorical, {ASK_FOR_TYPED_EXAMPLE}" if opaque else ""
    if frames.frame_library() != "pandas" and caller.signature.named:
        advice = f"; {frames.NEEDS_PANDAS}"
    raise InvalidArgumentError(f"it answers none of the example's rows: {reference.fault}{advice}")


def _refuse_failure(caller: Caller, failure: Exception) -> None:
    """Unless it may be our made-up row that is at fault."""
    opaque = any(field.opaque for field in caller.fields)
    fails = f"its predict fails: {error_summary(failure)}"
    if frames.frame_library() != "pandas" and caller.signature.named:
        if not opaque or isinstance(failure, AttributeError | TypeError | ImportError):
            raise InvalidArgumentError(f"{frames.NEEDS_PANDAS} (given a Polars frame, {fails})")
    elif needs_example(failure, caller):
        raise InvalidArgumentError(f"{fails}; {ASK_FOR_EXAMPLE}")
    if isinstance(failure, _BROKEN) and not opaque:
        raise InvalidArgumentError(fails)


def _likeliest_types(estimator: Any, example: Example) -> Example:
    """A CSV file cannot tell a date or a category from text, nor the label 500 from a number."""
    signature = signature_of(estimator, example)
    changes = list(_other_types(signature, example))
    mixes = (mix for size in range(len(changes) + 1) for mix in combinations(changes, size))
    specials = [change for change in changes if change[1].kind != "text"]
    for mix in [*islice(mixes, _MAX_RETYPINGS), specials] if changes else ():
        retyped = _retyped(example, dict(mix))
        if _tried(estimator, retyped) is not None:
            example = retyped
            break
    for field in signature.used if len(example) else ():
        if field.opaque and field.role == "number":
            example = _recognised(estimator, example, field.name)
    return example


def _other_types(signature: Signature, example: Example) -> Iterator[tuple[str, ColumnType]]:
    for field in signature.used:
        kind = example.types[field.name].kind
        if not field.opaque or field.role == "category":
            continue
        if field.hint is not None and field.hint.kind == "category":
            yield field.name, field.hint
        if kind == "text" and (dates := _date_type(example.values.get(field.name, ()))):
            yield field.name, dates
        if kind in _WRITTEN_ALIKE:
            yield field.name, _WRITTEN_ALIKE[kind][0]


def _date_type(texts: Iterable[str | None]) -> ColumnType | None:
    with suppress(ValueError):
        if dates := [datetime.fromisoformat(text) for text in texts if text is not None]:
            zone = dates[0].tzname()
            return DATE if zone is None else ColumnType("date", f"datetime64[us, {zone}]")
    return None


def _retyped(example: Example, types: dict[str, ColumnType]) -> Example:
    return replace(example, types=example.types | types)


def _tried(estimator: Any, example: Example) -> Floats | None:
    """Its answers for the first rows, or for a made-up one; None if it gives none."""
    caller, failure = reopen(estimator, example, "", precise=False)
    if not len(example):
        return None if failure else np.zeros(0)
    reference = _reference(caller, example.head(_ROWS_TRIED))
    return reference.value if reference.answered else None


def _recognised(estimator: Any, example: Example, name: str) -> Example:
    """With the first type in which a column of integers or booleans changes the answer."""
    given = example.types[name]
    if given.kind not in _WRITTEN_ALIKE:
        return example
    others = [not value if given.kind == "boolean" else 987654321 for value in example.values[name]]
    for wanted in given, *_WRITTEN_ALIKE[given.kind]:
        retyped = _retyped(example, {name: wanted})
        if (answers := _tried(estimator, retyped)) is not None:
            changed = _tried(estimator, replace(retyped, values=retyped.values | {name: others}))
            if changed is None or not np.allclose(answers, changed, equal_nan=True):
                return retyped
    return example
