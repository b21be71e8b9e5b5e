"""Works out what an estimator takes: its features, and which of them are categories."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import number_text
from hotset_store.formats import lightgbm_text
from hotset_store.formats.lightgbm_categories import category_columns
from hotset_store.model.inputs import Input, code_labels
from hotset_store.pickled import sklearn_internals
from hotset_store.pickled.sklearn_internals import LIGHTGBM, class_of, is_null

_Sources = list[int | None]
"""For each column at some point in a pipeline: the feature that it still is, if any."""

_READS_TEXT = ("sklearn.FunctionTransformer", "sklearn.FeatureHasher", "sklearn.DictVectorizer")


@dataclass(slots=True)
class Field:
    """One column of what the estimator was fitted on."""

    name: str
    role: Literal["unused", "number", "category", "unknown"] = "unused"
    """Unknown if it goes to code that might want numbers or might want text."""
    categories: tuple[Any, ...] = ()
    null: float | None = np.nan
    hint: str | None = None
    """If unknown: a category of a column that has the same name, further on."""
    lightgbm: Literal["", "pandas", "codes"] = ""
    """Set if LightGBM encodes it: from a pandas categorical, or from whole numbers."""

    def as_input(self) -> Input:
        if self.role == "unknown":
            return Input(self.name, {}, "open")
        if self.role != "category":
            return Input(self.name)
        codes = code_labels(map(_label, self.categories))
        if len(codes) < len(self.categories):
            raise InvalidArgumentError(f"two categories of {quoted(self.name)} are written alike")
        return Input(self.name, codes, "whole" if self.lightgbm == "codes" else "exact")

    def unseen_value(self) -> str | int:
        """A value of the right type that is none of the categories."""
        if any(isinstance(category, str) for category in self.categories):
            return "?" * (1 + max(len(str(category)) for category in self.categories))
        numbers = [abs(c) for c in self.categories if isinstance(c, int | float)]
        return 2 * int(max(numbers, default=0)) + 2


@dataclass(slots=True)
class Signature:
    """The columns that an estimator was fitted on, in order, and whether they had names."""

    fields: list[Field]
    named: bool

    @property
    def used(self) -> list[Field]:
        """What callers send. A column that the estimator drops is not asked for."""
        return [field for field in self.fields if field.role != "unused"]


def _label(category: object) -> str:
    return number_text(category) if isinstance(category, float) else str(category)


def signature_of(estimator: Any) -> Signature:
    """Raises InvalidArgumentError unless it is a fitted regressor."""
    kind = type(estimator).__name__
    if not callable(getattr(estimator, "predict", None)) or isinstance(estimator, type):
        raise InvalidArgumentError(f"it holds a {kind}, which has no predict method")
    if hasattr(estimator, "classes_"):
        raise InvalidArgumentError(f"it holds a classifier ({kind}); Hotset serves regressors")
    names, count = _names(estimator)
    if not count:
        raise InvalidArgumentError(
            f"its {kind} is not fitted, or does not say what it takes (n_features_in_)"
        )
    signature = signature_for(names, count)
    _FeatureTracer(signature.fields).follow(estimator, list(range(count)))
    if not signature.used:
        raise InvalidArgumentError(f"its {kind} reads no feature")
    return signature


def signature_of_text(booster: lightgbm_text.BoosterText) -> Signature:
    count = len(booster.names)
    signature = signature_for(_given_names(booster.names), count)
    _FeatureTracer(signature.fields).follow_booster(booster, list(range(count)))
    return signature


def signature_for(names: list[str], count: int) -> Signature:
    if len(set(names)) < len(names):
        raise InvalidArgumentError("two of its features have the same name")
    return Signature(
        [Field(name) for name in names or map("f{}".format, range(count))], bool(names)
    )


def _names(estimator: Any) -> tuple[list[str], int]:
    """The features' names, or none if it was fitted without; and how many there are."""
    if class_of(estimator) == "lightgbm.Booster":
        return _given_names(estimator.feature_name()), estimator.num_feature()
    if count := getattr(estimator, "n_features_in_", 0):
        return _given_names(getattr(estimator, "feature_names_in_", ())), int(count)
    # A step of the user's own may not say what it takes, while the next one does.
    later = (_names(step) for _, step in getattr(estimator, "steps", ()))
    return next((found for found in later if found[1]), ([], 0))


def _given_names(names: Any) -> list[str]:
    given = [str(name) for name in names]
    made_up = ([f"{prefix}{i}" for i in range(len(given))] for prefix in ("Column_", ""))
    return [] if given in made_up else given


class _FeatureTracer:
    """Follows each feature through an estimator, to the step that first gives it a meaning."""

    def __init__(self, fields: list[Field]) -> None:
        self._fields = fields

    def follow(self, step: Any, sources: _Sources) -> _Sources:
        """The sources of the step's own columns; empty if none is still a feature."""
        kind = class_of(step)
        if sklearn_internals.passes_through(step) or not any(
            source is not None for source in sources
        ):
            return sources
        if kind == "sklearn.Pipeline":
            for _, inner in step.steps:
                if not sources:
                    self._take_hints(inner)
                sources = self.follow(inner, sources)
            return sources
        if kind == "sklearn.ColumnTransformer":
            return self._follow_branches(step, sources)
        if kind == "sklearn.SimpleImputer":
            indicated = step.indicator_.features_ if step.add_indicator else []
            kept = sklearn_internals.imputed_columns(step)
            self._give_role([sources[i] for i in indicated if i not in kept], "number")
            return [sources[i] for i in kept] + [None] * len(indicated)
        if kind in LIGHTGBM or hasattr(step, "booster_"):
            text = sklearn_internals.booster_of(step).model_to_string(num_iteration=1)
            self.follow_booster(lightgbm_text.parse(text), sources)
        elif kind.startswith("sklearn.") and hasattr(step, "categories_"):
            for source, categories in zip(sources, step.categories_, strict=True):
                self._add_categories(source, categories.tolist())
        elif inner := _inner_estimators(step):
            for estimator in inner:
                self._give_role(self.follow(estimator, sources), "number")
        else:
            numeric = kind.startswith("sklearn.") and kind not in _READS_TEXT
            self._give_role(
                sources, "number" if numeric and "Vectorizer" not in kind else "unknown"
            )
        return []

    def follow_booster(self, booster: lightgbm_text.BoosterText, sources: _Sources) -> None:
        for index, (categories, from_pandas) in category_columns(booster).items():
            if (source := sources[index]) is not None:
                self._add_categories(source, categories)
                self._fields[source].lightgbm = "pandas" if from_pandas else "codes"
        self._give_role(sources, "number")

    def _take_hints(self, step: Any) -> None:
        unknown = {field.name: field for field in self._fields if field.role == "unknown"}
        later = [Field(name) for name in getattr(step, "feature_names_in_", ())] if unknown else []
        _FeatureTracer(later).follow(step, list(range(len(later))))
        for field in later:
            if field.name in unknown and field.categories and isinstance(field.categories[0], str):
                unknown[field.name].hint = field.categories[0]

    def _follow_branches(self, transformer: Any, sources: _Sources) -> _Sources:
        written: _Sources = [None] * max(part.stop for part in transformer.output_indices_.values())
        for step, reads, writes in sklearn_internals.branches(transformer):
            found = self.follow(step, [sources[index] for index in reads])
            if len(found) == len(written[writes]):
                written[writes] = found
        return written

    def _add_categories(self, source: int | None, categories: list[Any]) -> None:
        if source is None:
            return
        field = self._fields[source]
        field.role = "category"
        plain = (c.item() if isinstance(c, np.generic) else c for c in categories if not is_null(c))
        field.categories = tuple(dict.fromkeys([*field.categories, *plain]))
        nulls = [category for category in categories if is_null(category)]
        if nulls == [None]:  # scikit-learn tells None from NaN, so send the one that it knows.
            field.null = None

    def _give_role(self, sources: _Sources, role: Literal["number", "unknown"]) -> None:
        for source in sources:
            if source is not None and self._fields[source].role in ("unused", "unknown"):
                self._fields[source].role = role


def _inner_estimators(step: Any) -> list[Any]:
    """The parts of a wrapper that are each handed all of its columns."""
    kind = class_of(step)
    if kind == "sklearn.FeatureUnion":
        return [inner for _, inner in step.transformer_list if inner != "drop"]
    if kind in ("sklearn.VotingRegressor", "sklearn.StackingRegressor"):
        return list(step.estimators_)
    if kind == "sklearn.HistGradientBoostingRegressor":
        return [step._preprocessor]
    names = ("regressor_", "best_estimator_") if kind.startswith("sklearn.") else ()
    return [getattr(step, name) for name in names if hasattr(step, name)]
