"""Judging forecasters on a later period than they learned from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hotset_core.batch import Floats
from hotset_offline.forecast_training import training
from hotset_offline.forecast_training.labelling import Flags, LabelledWindows, newcomers
from hotset_offline.forecast_training.log import Log
from hotset_offline.forecast_training.spec import ForecasterSpec

RULE = "last-two-buckets"
TEST_SHARE = 0.3
_TARGET_RECALL = 0.8


@dataclass(frozen=True, slots=True)
class Metrics:
    """One model's accuracy, precision and recall on the test period.

    The first three figures are the model's own decisions. The last two are read from the test
    period's curve, so they compare rankings, and no threshold fixed beforehand need give them.
    """

    model: str
    accuracy: float
    precision: float
    recall: float
    precision_at_80_recall: float
    precision_at_rule_recall: float


@dataclass(frozen=True, slots=True)
class Evaluation:
    """The test period, and each model's metrics on it."""

    test_from: int
    """When the test period begins, in seconds."""
    training_examples: int
    test_examples: int
    positive_share: float
    unforeseeable_share: float
    """Of the test period's arrivals, those of keys with an empty window, which are left out."""
    models: list[Metrics]


def evaluate(
    log: Log,
    spec: ForecasterSpec,
    models: Sequence[str],
    test_share: float = TEST_SHARE,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> Evaluation:
    """Train each model on the log's start, and test its NumPy form, and the rule, on the end."""
    cut = training.split(log, len(log), test_share)
    period = range(cut, len(log))
    split = training.training_split(log, spec, cut)
    test = training.usable(log, spec, period, spec.max_examples, "test")
    metrics = [_metrics(RULE, _recently_requested(test).astype(np.float64), test)]
    for model in models:
        progress(model, 0)
        forecaster = training.train(split, replace(spec, model=model), partial(progress, model))
        metrics.append(_metrics(model, forecaster.scores(test.counts), test))
    positives, unforeseeable = float(test.labels.mean()), newcomers(log, spec.window, period)
    return Evaluation(
        test_from=log.start + cut * spec.window.bucket,
        training_examples=len(split.fit),
        test_examples=len(test),
        positive_share=positives,
        unforeseeable_share=unforeseeable / (unforeseeable + positives * test.available),
        models=metrics,
    )


def precision_at(recall: float, scores: Floats, labels: Flags) -> float:
    """The precision on finding just that share of the positives, ties being broken at random."""
    order = np.argsort(-scores, kind="stable")
    cuts = np.r_[0, np.flatnonzero(np.diff(scores[order])) + 1, len(scores)]
    found = np.r_[0, np.cumsum(labels[order])][cuts]
    wanted = recall * found[-1]
    if not wanted:
        return np.nan
    reached = int(np.searchsorted(found, wanted - 1e-9))
    step = slice(reached - 1, reached + 1)
    return float(wanted / np.interp(wanted, found[step], cuts[step]))


def _recently_requested(test: LabelledWindows) -> Flags:
    """The rule looks past gaps, to the last two buckets that were logged."""
    newest_first = test.counts[:, ::-1]
    last_two = np.cumsum(~np.isnan(newest_first), axis=1) <= 2
    return np.asarray(((newest_first > 0) & last_two).any(axis=1))


def _metrics(model: str, scores: Floats, test: LabelledWindows) -> Metrics:
    said, labels = scores > 0, test.labels
    found = int((said & labels).sum())
    rule_recall = float(_recently_requested(test)[labels].mean())
    return Metrics(
        model,
        accuracy=float((said == labels).mean()),
        precision=found / int(said.sum()) if said.any() else np.nan,
        recall=found / int(labels.sum()),
        precision_at_80_recall=precision_at(_TARGET_RECALL, scores, labels),
        precision_at_rule_recall=precision_at(rule_recall, scores, labels),
    )
