"""Follows each feature through an estimator, to the step that first gives it a meaning."""

from typing import Any, Literal

import numpy as np

from hotset_store.formats import lightgbm_text, xgboost_json
from hotset_store.formats.example import ColumnType
from hotset_store.formats.lightgbm_categories import Categories, category_columns, training_spans
from hotset_store.pickled import sklearn_internals
from hotset_store.pickled.estimators import inner_regressor, lightgbm_of, names_of, xgboost_of
from hotset_store.pickled.fields import Field
from hotset_store.pickled.precision import note_scaler
from hotset_store.pickled.sklearn_internals import class_of, is_null

_Sources = list[int | None]
"""For each column at some point in a pipeline: the feature that it still is, if any."""

_READS_TEXT = ("sklearn.FunctionTransformer", "sklearn.FeatureHasher", "sklearn.DictVectorizer")


class FeatureTracer:
    """Fills in each field's role, and whatever else the steps that read it record."""

    def __init__(self, fields: list[Field]) -> None:
        self._fields = fields

    def follow(self, step: Any, sources: _Sources) -> _Sources:
        """The sources of the step's own columns; empty if none is still a feature."""
        kind = class_of(step)
        if sklearn_internals.passes_through(step) or all(source is None for source in sources):
            return sources
        if kind == "sklearn.Pipeline":
            for _, inner in step.steps:
                if all(source is None for source in sources):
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
        if kind.startswith("category_encoders.") and hasattr(step, "feature_names_out_"):
            return self._follow_category_encoder(step, sources)
        self._end_at(step, sources)
        return []

    def _end_at(self, step: Any, sources: _Sources) -> None:
        kind = class_of(step)
        if (booster := lightgbm_of(getattr(step, "booster_", step))) is not None:
            model = lightgbm_text.parse(booster.model_to_string(num_iteration=1))
            if not all(found.from_pandas for found in self._categories(model, sources).values()):
                model = lightgbm_text.parse(booster.model_to_string())  # Any tree may add a code.
            self.follow_lightgbm(model, sources)
        elif (booster := xgboost_of(step)) is not None:
            if "c" in (booster.feature_types or ()):
                self.follow_xgboost(xgboost_json.parse(bytes(booster.save_raw("ubj"))), sources)
            self._give_role(sources, "number")
        elif kind.startswith("catboost."):
            self._follow_catboost(step, sources)
        elif kind.startswith("sklearn.") and hasattr(step, "categories_"):
            for source, categories in zip(sources, step.categories_, strict=True):
                self._add_categories(source, categories.tolist())
        elif inner := _inner_estimators(step):
            for estimator in inner:
                self._give_role(self.follow(estimator, sources), "number")
        elif kind.startswith("sklearn.") and kind not in _READS_TEXT and "Vectorizer" not in kind:
            self._give_role(sources, "number")
            note_scaler(step, self._at(sources))
            if kind == "sklearn.MinMaxScaler":
                spans = np.column_stack([step.data_min_, step.data_max_]).tolist()
                for field, (low, high) in zip(self._at(sources), spans, strict=True):
                    field.span = (low, high) if low <= high else None
        else:
            self._give_role(sources, "unknown")

    def follow_lightgbm(self, model: lightgbm_text.BoosterText, sources: _Sources) -> None:
        fields = self._at(sources)
        for index, (labels, from_pandas) in self._categories(model, sources).items():
            self._add_categories(sources[index], labels)
            fields[index].coded_by = "pandas" if from_pandas else "whole"
            fields[index].place = index
            if from_pandas:
                fields[index].type = ColumnType("category", "", tuple(labels))
        for index, span in training_spans(model).items():
            fields[index].span = span
        self._give_role(sources, "number")

    def _categories(
        self, model: lightgbm_text.BoosterText, sources: _Sources
    ) -> dict[int, Categories]:
        kinds = [field.given and field.given.kind for field in self._at(sources)]
        return category_columns(
            model, [i for i, k in enumerate(kinds) if k in ("text", "category")]
        )

    def follow_xgboost(self, model: xgboost_json.XGBoostModel, sources: _Sources) -> None:
        fields = self._at(sources)
        for index, column in model.categoricals.items():
            field = fields[index]
            field.take_as_categorical(column)
            field.coded_by = "pandas"
            if not column.labels:
                # Until an example shows otherwise, these are the codes that it splits on.
                field.categories = tuple(range(model.codes(index)))
                if not model.names:
                    field.coded_by, field.type = "whole", None
        self._give_role(sources, "number")

    def _follow_catboost(self, model: Any, sources: _Sources) -> None:
        fields, hashed = self._at(sources), model.get_cat_feature_indices()
        texts = {*hashed, *model.get_text_feature_indices(), *model.get_embedding_feature_indices()}
        self._give_role([s for index, s in enumerate(sources) if index in texts], "unknown")
        self._give_role([s for index, s in enumerate(sources) if index not in texts], "number")
        for index in hashed:
            if fields[index].role == "unknown":
                fields[index].coded_by, fields[index].place = "hash", index

    def _follow_category_encoder(self, encoder: Any, sources: _Sources) -> _Sources:
        """It encodes the columns in `cols`, and hands on the others under their own names."""
        by_name = dict(zip(encoder.feature_names_in_, sources, strict=True))
        ordinal = getattr(encoder, "ordinal_encoder", encoder)
        tables = getattr(ordinal, "mapping", None)
        for table in tables if isinstance(tables, list) else ():
            if hasattr(table["mapping"], "index"):
                self._add_categories(by_name.pop(table["col"]), table["mapping"].index.tolist())
        self._give_role([by_name.pop(name, None) for name in encoder.cols], "unknown")
        return [by_name.get(name) for name in encoder.feature_names_out_]

    def _take_hints(self, step: Any) -> None:
        opaque = {field.name.replace(" ", "_"): field for field in self._fields if field.opaque}
        later = [Field(name) for name in names_of(step).names] if opaque else []
        FeatureTracer(later).follow(step, list(range(len(later))))
        for found in later:
            field = opaque.get(found.name.replace(" ", "_"))
            if field is None or field.hint is not None:
                continue
            if found.coded_by == "pandas":
                field.hint = found.type
            elif found.categories and isinstance(found.categories[0], str):
                field.hint = ColumnType("text", "", found.categories)

    def _follow_branches(self, transformer: Any, sources: _Sources) -> _Sources:
        written: _Sources = [None] * max(part.stop for part in transformer.output_indices_.values())
        for step, reads, writes in sklearn_internals.branches(transformer):
            found = self.follow(step, [sources[index] for index in reads])
            if len(found) == len(written[writes]):
                written[writes] = found
        return written

    def _at(self, sources: _Sources) -> list[Field]:
        """Each column's field; a spare one for a column that is no longer a feature."""
        return [Field("") if source is None else self._fields[source] for source in sources]

    def _add_categories(self, source: int | None, categories: list[Any]) -> None:
        (field,) = self._at([source])
        field.role = "category"
        plain = (c.item() if isinstance(c, np.generic) else c for c in categories if not is_null(c))
        field.categories = tuple(dict.fromkeys([*field.categories, *plain]))
        nulls = [category for category in categories if is_null(category)]
        if nulls == [None]:  # scikit-learn tells None from NaN, so send the one that it knows.
            field.null = None

    def _give_role(self, sources: _Sources, role: Literal["number", "unknown"]) -> None:
        for field in self._at(sources):
            field.opaque |= role == "unknown"
            if field.role in ("unused", "unknown"):
                field.role = role


def _inner_estimators(step: Any) -> list[Any]:
    """The parts of a wrapper that are each handed all of its columns."""
    kind = class_of(step)
    if kind == "sklearn.FeatureUnion":
        return [inner for _, inner in step.transformer_list if inner != "drop"]
    if kind in ("sklearn.VotingRegressor", "sklearn.StackingRegressor"):
        return list(step.estimators_)
    if kind == "sklearn.HistGradientBoostingRegressor":
        return [step._preprocessor]
    if kind == "sklearn.FrozenEstimator":
        return [step.estimator]
    return [] if (inner := inner_regressor(step)) is None else [inner]
