import math
import tracemalloc

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from hotset_offline.forecast_training import evaluation, neural, training  # noqa: E402
from hotset_offline.forecast_training.log import tally  # noqa: E402
from hotset_offline.forecast_training.spec import NEURAL, ForecasterSpec  # noqa: E402
from hotset_server.forecast.forecaster import SCRATCH_BYTES, Forecaster  # noqa: E402
from hotset_server.forecast.window import ForecastWindow  # noqa: E402
from tests.offline.forecast_training.traffic import daily_counts  # noqa: E402

torch.set_num_threads(1)
WINDOW = ForecastWindow(history=24)


@pytest.fixture(scope="module")
def log():
    return tally([daily_counts()], 3600)


def windows(rows):
    counts = np.random.default_rng(0).poisson(2, (rows, WINDOW.history)).astype(np.float32)
    counts[::3, 5:9] = np.nan
    return counts


@pytest.mark.parametrize("paper_sizes", [False, True], ids=["small", "paper"])
@pytest.mark.parametrize("model", NEURAL)
def test_numpy_gives_pytorchs_answers(model, paper_sizes, tmp_path):
    counts = windows(16)
    trainer = neural.NetworkTrainer(ForecasterSpec(model, WINDOW, paper_sizes=paper_sizes), counts)
    with torch.no_grad():
        for weights in trainer.network.parameters():
            weights *= 2.5  # As initialised, a deep network says much the same of every window.
    (tmp_path / "f").write_bytes(Forecaster(model, WINDOW, trainer.export()).dumps())
    expected = trainer.scores(counts).numpy()
    scores = Forecaster.load(str(tmp_path / "f")).scores(counts)
    np.testing.assert_allclose(scores, expected, atol=1e-3 * expected.std(), rtol=0)


@pytest.mark.parametrize("model", NEURAL)
def test_scoring_takes_bounded_memory(model):
    counts = windows(3000)
    forecaster = Forecaster(
        model, WINDOW, neural.NetworkTrainer(ForecasterSpec(model, WINDOW), counts).export()
    )
    tracemalloc.start()
    forecaster.scores(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < SCRATCH_BYTES


def test_the_loss_weighs_positives_and_rewards_recall():
    loss = neural.recall_weighted_loss(torch.zeros(2), torch.tensor([1.0, 0.0]))
    assert float(loss) == pytest.approx((8 + 1) * math.log(2) / 2 - 0.5)
    assert neural.recall_weighted_loss(torch.zeros(2), torch.zeros(2)).isfinite()


def test_every_network_beats_the_rule_on_a_daily_rhythm(log):
    rule, *networks = evaluation.evaluate(log, ForecasterSpec(window=WINDOW), NEURAL).models
    for metrics in networks:
        assert metrics.precision_at_rule_recall > rule.precision + 0.1, metrics
        assert metrics.recall > 0.8, metrics


def test_calibration_undoes_the_weighting(log):
    spec = ForecasterSpec("mlp", WINDOW, epochs=3)
    forecaster = training.train(training.training_split(log, spec, 200), spec)
    later = training.usable(log, spec, range(200, len(log)), 5000, "test")
    assert forecaster.calibration[1] < -1
    assert forecaster.chances(later.counts).mean() == pytest.approx(later.labels.mean(), abs=0.03)
