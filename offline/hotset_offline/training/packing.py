"""From a fitted model to its file, with its interval, ranges and baseline for explanations."""

from collections.abc import Sequence
from dataclasses import replace

from hotset_offline.training import gaps
from hotset_offline.training.distiller import Distiller
from hotset_offline.training.intervals import Intervals
from hotset_offline.training.ranges import Ranges
from hotset_offline.training.regressor import Regressor
from hotset_offline.training.segments import depth_of
from hotset_store.convert.trained import encoded, input_of
from hotset_store.model.interface import Artifact
from hotset_store.packed.layout import Link
from hotset_store.packed.writer import pack

_BACKGROUND_ROWS = 2000


class Packer:
    """Packs the models of one training run."""

    def __init__(self, distiller: Distiller, intervals: Intervals, ranking: Sequence[int]) -> None:
        self._distiller, self._intervals, self._ranking = distiller, intervals, ranking
        self._ranges = Ranges(distiller.dataset)

    def pack(self, key: str, model: Regressor, *, copied: bool = False) -> Artifact:
        dataset, rows = self._distiller.dataset, self._distiller.rows(key)
        examples = self._distiller.examples(key, _BACKGROUND_ROWS)
        widening = gaps.measure_gaps(model, examples[: gaps.EXAMPLES], self._ranking)
        blueprint = replace(
            model.blueprint,
            link=Link.EXP if dataset.logarithmic else Link.IDENTITY,
            interval=self._intervals.ends,
            spread=self._intervals.spread(key, model, dataset.target[rows].mean(), widening),
            ranges=self._ranges.of(rows, depth_of(key)),
            background=encoded(model.inputs(examples), model.known),
        )
        inputs = []
        for column, feature in enumerate(model.features):
            labels = None
            if column in model.known:
                every = dataset.categories[feature.name]
                labels = [every[code] for code in model.known[column].tolist()]
            inputs.append(input_of(feature, labels))
        return pack(inputs, blueprint, "hotset train", copied=copied)
