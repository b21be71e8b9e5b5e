import subprocess
import sys
import tracemalloc

import numpy as np
import polars as pl
import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_offline.forecast_training import evaluation, training
from hotset_offline.forecast_training.log import tally
from hotset_offline.forecast_training.reading import read_log
from hotset_offline.forecast_training.spec import NEURAL, ForecasterSpec, can_train
from hotset_server.forecast.forecaster import SCRATCH_BYTES
from hotset_server.forecast.scorers import SCORERS
from hotset_server.forecast.window import ForecastWindow
from tests.offline.forecast_training.traffic import daily_counts, log_of

CLASSIC = [model for model in SCORERS if model not in NEURAL]
WINDOW = ForecastWindow(history=24)


def trained(counts, model, end):
    spec = ForecasterSpec(model, WINDOW, max_examples=1500, epochs=1)
    return training.train(training.training_split(tally([counts], 3600), spec, end), spec)


def test_every_classic_model_beats_the_rule_on_a_daily_rhythm():
    result = evaluation.evaluate(
        tally([daily_counts()], 3600), ForecasterSpec(window=WINDOW), CLASSIC
    )
    rule, *models = result.models
    assert [metrics.model for metrics in models] == list(CLASSIC)
    assert rule.precision_at_rule_recall == pytest.approx(rule.precision)
    for metrics in models:
        assert metrics.precision_at_rule_recall > rule.precision + 0.2, metrics
        assert metrics.accuracy > rule.accuracy, metrics


def test_nothing_in_the_test_period_reaches_the_model():
    counts, cut = daily_counts(), 200
    past = pl.col("time") < cut * 3600
    other_future = daily_counts(keys=40, seed=1).filter(~past)
    rewritten = pl.concat([counts.filter(past), other_future])
    original = trained(counts, "logistic", cut)
    assert original.trained_until == cut * 3600
    assert trained(rewritten, "logistic", cut).dumps() == original.dumps()
    assert trained(rewritten, "logistic", cut + 1).dumps() != original.dumps()


def test_traffic_with_no_pattern_cannot_be_foreseen():
    hours, keys = np.nonzero(np.random.default_rng(0).random((300, 30)) < 0.2)
    log = log_of([(int(hour), str(key), 1) for hour, key in zip(hours, keys, strict=True)])
    result = evaluation.evaluate(log, ForecasterSpec(window=ForecastWindow(1, 8)), ["lightgbm"])
    rule, trees = result.models
    for metrics in (rule, trees):
        assert metrics.precision_at_80_recall == pytest.approx(result.positive_share, abs=0.03)


@pytest.mark.parametrize(
    ("recall", "scores", "precision"),
    [
        (0.5, [6, 5, 4, 3, 2, 1], 2 / 3),
        (1, [6, 5, 4, 3, 2, 1], 4 / 6),
        (0.25, [6, 5, 4, 3, 2, 1], 1),
        (0.5, [1, 1, 1, 1, 1, 1], 4 / 6),
        (0.5, [1, 1, 0, 0, 0, 0], 2 / (2 + 4 / 3)),
    ],
)
def test_precision_at_a_recall_breaks_ties_evenly(recall, scores, precision):
    labels = np.array([1, 0, 1, 1, 0, 1], bool)
    assert evaluation.precision_at(recall, np.array(scores), labels) == pytest.approx(precision)


@pytest.mark.parametrize(
    ("times", "advice"), [(range(3), "record for longer"), (range(0, 900, 3), "empty-buckets")]
)
def test_a_log_with_nothing_to_learn_says_what_to_do(times, advice):
    log = log_of([(time, "a", 1) for time in times])
    with pytest.raises(InvalidArgumentError, match=f"too little to learn from.*{advice}"):
        evaluation.evaluate(log, ForecasterSpec(window=ForecastWindow(1)), ["logistic"])


def test_trees_score_in_bounded_memory():
    forecaster, counts = trained(daily_counts(), "lightgbm", 200), np.ones((9000, 24), np.float32)
    tracemalloc.start()
    forecaster.scores(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < SCRATCH_BYTES


RUN = """
import sys
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.live import LiveForecast

for path in sys.argv[1:]:
    live = LiveForecast(Forecaster.load(path), iter([0, 3600]).__next__)
    live.observe("vw/golf", 1, 1.0)
    assert live.roll()().expected[0] > 0
assert not {"torch", "sklearn", "lightgbm", "joblib", "polars"} & set(sys.modules)
"""


def test_running_a_forecaster_imports_no_training_library(tmp_path):
    for model in filter(can_train, SCORERS):
        (tmp_path / model).write_bytes(trained(daily_counts(), model, 200).dumps())
    assert set(CLASSIC) <= {file.name for file in tmp_path.iterdir()}
    subprocess.run([sys.executable, "-c", RUN, *tmp_path.iterdir()], check=True)


@pytest.mark.parametrize("name", ["alibaba_models", "wikipedia_top1000"])
def test_the_default_model_beats_the_rule_on_real_logs(data, name):
    log = read_log([str(data / "traces" / "hourly" / f"{name}.csv.gz")], 3600)
    spec = ForecasterSpec(max_examples=12_000)
    rule, default = evaluation.evaluate(log, spec, [spec.model]).models
    assert default.precision_at_rule_recall > rule.precision + 0.02
