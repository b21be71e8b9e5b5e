"""From a table to the numbers that models are fitted on, with an account of what was left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.derive import narrow_key
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_core.keys import MAX_KEY_DEPTH, MAX_KEY_LENGTH, split_key
from hotset_core.schema import Feature
from hotset_offline.tables import Table
from hotset_offline.tables.values import relabel, segment_keys
from hotset_offline.training.preparation import targets
from hotset_offline.training.preparation.candidates import Candidate, as_labels, number_in
from hotset_offline.training.preparation.column_report import column_readings, kinds
from hotset_offline.training.preparation.features import ColumnChoices, FeaturePlan
from hotset_offline.training.preparation.rows import RowFilter
from hotset_offline.training.preparation.selection import select
from hotset_offline.training.preparation.targets import Bounds
from hotset_offline.training.reading import Reading


@dataclass(frozen=True, slots=True)
class Dataset:
    """Usable rows, sorted so that the order of a file's rows and columns is immaterial."""

    features: tuple[Feature, ...]
    """The parts of the key, then the other columns."""
    categories: dict[str, Sequence[str]]
    matrix: Floats
    """A category is its index in `categories`; a missing value is NaN."""
    target: Floats
    """As its logarithm, if `logarithmic`."""
    logarithmic: bool
    keys: Texts
    origins: Rows
    """Each row's place in the table."""

    def __len__(self) -> int:
        return len(self.target)

    @property
    def depth(self) -> int:
        return sum(feature.key_part is not None for feature in self.features)

    def unscaled(self, values: Floats) -> Floats:
        return np.exp(values) if self.logarithmic else values

    def distinct(self) -> Rows:
        """A number for each row, counted from 0, that only its duplicates share."""
        cells = np.column_stack([self.matrix, self.target]).view(np.uint64)
        return np.cumsum(np.r_[False, (cells[1:] != cells[:-1]).any(axis=1)])


def read_examples(
    table: Table,
    segment_by: Sequence[str],
    target: str,
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    bounds: Bounds = (None, None),
    *,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
) -> tuple[Dataset, Reading]:
    """The rows and inputs to learn from. A bound that is given replaces that side's guess."""
    target, segment_by = table.require(target), [*map(table.require_segment, segment_by)]
    _check_roles(segment_by, target)
    window = table.read()
    if not len(window):
        raise InvalidArgumentError(f"{table.name} has a header but no rows")
    wanted = [*map(table.find, features)] or {*table.columns} - {*segment_by}
    table.survey([target, *wanted])

    kept = RowFilter(window)
    keys = relabel(segment_keys(window.frame, segment_by), _narrowed)
    too_long = np.array([len(key) > MAX_KEY_LENGTH for key in keys.labels])
    kept.drop(too_long[keys.codes], f"segment is over {MAX_KEY_LENGTH} characters long")
    prices = targets.read_target(table, window, target)
    targets.drop_unusable(kept, target, prices, keys, bounds)
    kept.require(len(kept.rows()), table.name)
    logarithmic = bool(prices.values[kept.rows()].min() > 0)
    values = np.log(prices.values.clip(np.finfo(float).tiny)) if logarithmic else prices.values

    choices = ColumnChoices(features, ignore, numeric, categorical)
    plan = FeaturePlan(table, kept, target, segment_by, choices)
    plan.drop_leaks(prices.values, kept.rows())
    parts = list(_key_parts(segment_by, keys))
    inputs, (low, high) = select(
        [*parts, *plan.candidates], plan.titles, values, kept.rows(), logarithmic=logarithmic
    )
    # Inputs go by name, so one that is derived must not take a column's.
    inputs = [c for c in inputs if not c.feature.column or c.feature.name not in table.columns]
    used = {candidate.column for candidate in inputs}
    left_out = plan.left_out(used)
    if not inputs:
        reasons = "".join(f"; {quoted(name)}: {why}" for name, why in [*left_out.items()][:8])
        raise InvalidArgumentError(
            f"{table.name} has no column to learn from{reasons}. Name some with --features"
        )
    kept.drop(low & (bounds[0] is None), f"{target} is absurdly low, given the rest", target)
    kept.drop(high & (bounds[1] is None), f"{target} is absurdly high, given the rest", target)
    kept.drop(_is_blank([*parts, *inputs]), "it has neither a segment nor any feature")

    inputs = [_marked_optional(table, candidate) for candidate in inputs]
    dataset = _assemble([*parts, *inputs], values, keys, kept.rows(), logarithmic=logarithmic)
    kept.require(int(dataset.distinct()[-1]) + 1, table.name, "different ")
    price = Candidate(Feature(target, "number"), prices.values, number_in(prices.unit))
    return dataset, Reading(
        target=target,
        target_unit=prices.unit,
        segment_by=segment_by,
        rows_read=len(window),
        rows_used=len(dataset),
        rows_left_out=kept.omissions,
        cells_unreadable=[
            found for name in sorted(used) for found in plan.unreadable.get(name, ())
        ],
        features=kinds(inputs),
        columns=column_readings(window.frame, [price, *inputs], dataset.origins),
        columns_left_out=left_out,
        notes=[*table.notes(), *plan.notes, *targets.scale_notes(target, prices.unit)],
    )


def _check_roles(segment_by: list[str], target: str) -> None:
    if not segment_by:
        raise InvalidArgumentError("name at least one column to segment by")
    if len(segment_by) > MAX_KEY_DEPTH:
        raise ResourceExhaustedError(f"there is a limit of {MAX_KEY_DEPTH} segment columns")
    roles = [*segment_by, target]
    for name in roles:
        if roles.count(name) > 1:
            raise InvalidArgumentError(
                f"column {quoted(name)} is named twice among the segment columns and the target"
            )


def _narrowed(key: str) -> str:
    return key if key.isascii() else narrow_key(key)


def _key_parts(segment_by: Sequence[str], keys: Texts) -> Iterator[Candidate]:
    for part, name in enumerate(segment_by):
        cells = Texts([split_key(key)[part] for key in keys.labels], keys.codes)
        yield Candidate(Feature(name, "category", key_part=part), as_labels(cells), "segment")


def _is_blank(inputs: Sequence[Candidate]) -> NDArray[np.bool_]:
    columns = (candidate.values for candidate in inputs)
    missing = [c.codes < 0 if isinstance(c, Texts) else np.isnan(c) for c in columns]
    return np.asarray(np.all(missing, axis=0))


def _marked_optional(table: Table, candidate: Candidate) -> Candidate:
    """A column that one of the files lacks is missing there, and may be absent when scoring too."""
    if all(candidate.column in table.columns_of(file) for file in range(len(table.sources))):
        return candidate
    return replace(candidate, feature=replace(candidate.feature, optional=True))


def _assemble(
    inputs: Sequence[Candidate], target: Floats, keys: Texts, rows: Rows, *, logarithmic: bool
) -> Dataset:
    columns, labels = zip(*(candidate.coded(rows) for candidate in inputs), strict=True)
    matrix = np.column_stack(columns)
    order = np.lexsort([target[rows], *matrix.T[::-1]])
    return Dataset(
        features=tuple(candidate.feature for candidate in inputs),
        categories={
            candidate.feature.name: own
            for candidate, own in zip(inputs, labels, strict=True)
            if candidate.is_category
        },
        matrix=matrix[order],
        target=target[rows[order]],
        logarithmic=logarithmic,
        keys=keys[rows[order]],
        origins=rows[order],
    )
