"""Works out what an estimator takes, from what it records and from example rows."""

from typing import Any

from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_store.formats import lightgbm_text, xgboost_json
from hotset_store.formats.example import BOOLEAN, FLOAT, INTEGER, NUMERIC, TEXT, ColumnType, Example
from hotset_store.pickled.estimators import Names, given_names, names_of, nested
from hotset_store.pickled.fields import ASK_FOR_EXAMPLE, ASK_FOR_TYPED_EXAMPLE, Field, Signature
from hotset_store.pickled.sklearn_internals import class_of
from hotset_store.pickled.tracing import FeatureTracer

_LIBRARIES = ("sklearn", "lightgbm", "xgboost", "catboost")


def signature_of(estimator: Any, example: Example | None = None) -> Signature:
    """Raises InvalidArgumentError if its columns cannot be known."""
    name, names = type(estimator).__name__, names_of(estimator)
    if not names.width and not any(map(_looks_fitted, nested(estimator))):
        raise InvalidArgumentError(f"its {name} is not fitted")
    if not names.width and example is None:
        raise InvalidArgumentError(
            f"its {name} does not say what it takes (n_features_in_); {ASK_FOR_EXAMPLE}"
        )
    signature = _blank(names, example)
    FeatureTracer(signature.fields).follow(estimator, list(range(len(signature.fields))))
    if not signature.used:
        raise InvalidArgumentError(f"its {name} reads no feature")
    return _typed(signature, example)


def _looks_fitted(estimator: Any) -> bool:
    """Another library's estimator may be, whatever its attributes."""
    learned = any(name.endswith("_") for name in getattr(estimator, "__dict__", ()))
    return learned or not class_of(estimator).startswith(_LIBRARIES)


def signature_of_lightgbm(model: lightgbm_text.BoosterText, example: Example | None) -> Signature:
    signature = _blank(Names(given_names(model.names), len(model.names)), example)
    FeatureTracer(signature.fields).follow_lightgbm(model, list(range(len(model.names))))
    return _typed(signature, example)


def signature_of_xgboost(model: xgboost_json.XGBoostModel, example: Example | None) -> Signature:
    signature = _blank(Names(given_names(model.names), model.features), example)
    FeatureTracer(signature.fields).follow_xgboost(model, list(range(model.features)))
    return _typed(signature, example)


def _blank(own: Names, example: Example | None) -> Signature:
    """The columns in order. An example names those that the estimator does not."""
    if len(set(own.names)) < len(own.names):
        raise InvalidArgumentError("two of its features have the same name")
    if example is None:
        names = own.names or [f"f{index}" for index in range(own.width)]
        return Signature(list(map(Field, names)), bool(own.names), borrowed=own.borrowed)
    if own.borrowed or not own.width:
        names, named = list(example.types), example.named
    elif own.names and example.named:
        names, named = _find_columns(own.names, list(example.types)), True
    elif own.names or len(example.types) != own.width:
        raise InvalidArgumentError(
            "it was fitted on named columns, and the example has no names"
            if own.names
            else f"it was fitted on {own.width} columns without names, and the example has "
            f"{len(example.types)}; give just those, in their order"
        )
    else:
        names, named = list(example.types), False
    fields = [Field(name, given=example.types[name]) for name in names]
    return Signature(fields, named, example.polars)


def _find_columns(wanted: list[str], given: list[str]) -> list[str]:
    # LightGBM stores "engine size" as "engine_size".
    spellings = {name.replace(" ", "_"): name for name in given} | {name: name for name in given}
    if absent := [name for name in wanted if name not in spellings]:
        others = f" nor {len(absent) - 1} more of its features" if absent[1:] else ""
        near = suggestion(absent[0], set(given) - set(wanted))
        raise InvalidArgumentError(f"the example has no column {quoted(absent[0])}{others}{near}")
    return [spellings[name] for name in wanted]


def _typed(signature: Signature, example: Example | None) -> Signature:
    for field in signature.fields:
        given, exact = field.given, example is not None and example.exact
        _require_labels(field, given, exact)
        if example is not None and not exact and field.role == "unknown" and given == FLOAT:
            _require_values(field, example)
        if field.role == "category":
            _type_category(field, given)
        elif given is not None:
            _type_other(field, given)
    return signature


def _require_values(field: Field, example: Example) -> None:
    if set(example.values.get(field.name, ())) == {None}:
        raise InvalidArgumentError(
            f"the example's column {quoted(field.name)} is empty, so it shows no type"
        )


def _require_labels(field: Field, given: ColumnType | None, exact: bool) -> None:
    """Before version 3.1, XGBoost stored a categorical's codes and not their labels."""
    known = field.type if field.coded_by == "pandas" else field.hint
    if known is None or known.labels:
        return
    if given is not None and given.kind == "category" and given.labels:
        if field.coded_by == "pandas" and len(given.labels) < len(field.categories):
            raise InvalidArgumentError(
                f"{quoted(field.name)} had at least {len(field.categories)} categories when it "
                f"was fitted, and the example's has {len(given.labels)}; take the example from "
                "the frame that it was fitted on"
            )
        field.categories, field.hint = (), None
        field.take_as_categorical(given)
    elif exact and given is not None and given.kind != "category":
        field.type = field.hint = None
        field.coded_by = "whole" if field.coded_by else ""
    else:
        raise InvalidArgumentError(
            f"XGBoost did not record which category of {quoted(field.name)} each code stands for, "
            f"as before version 3.1 or where a label is not ASCII; {ASK_FOR_TYPED_EXAMPLE}"
        )


def _type_category(field: Field, given: ColumnType | None) -> None:
    """Only code that we do not know can tell one type of the same categories from another."""
    if not field.opaque or field.type is not None:
        return
    kinds = {type(category) for category in field.categories}
    if given is not None and given.kind == "category" and given.labels:
        field.take_as_categorical(given)
    elif kinds == {int} or kinds == {bool}:
        usual = INTEGER if kinds == {int} else BOOLEAN
        field.type = given if given is not None and given.kind == usual.kind else usual


def _type_other(field: Field, given: ColumnType) -> None:
    if field.coded_by == "hash":
        # CatBoost hashes a value's text, and writes a boolean as 1 or 0.
        truths = ("0", "1") if given.kind == "boolean" else ()
        field.type = given if given.kind == "text" else ColumnType("text", "", truths)
    elif given.kind in NUMERIC:
        field.type = given
        field.role = "number" if field.role == "unknown" else field.role
    elif not field.opaque:
        field.type = given if field.role == "unused" else None
    elif given.kind != "category":
        field.role, field.type = "unknown", given
    elif given.labels:
        field.take_as_categorical(given)
    elif field.hint is not None and field.hint.kind == "category":
        field.take_as_categorical(field.hint)
    else:
        field.role, field.type = "unknown", TEXT
