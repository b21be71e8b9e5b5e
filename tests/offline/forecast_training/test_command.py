import json

import pytest
import typer

from hotset.cli.forecast import command
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.window import ForecastWindow
from tests.offline.forecast_training.traffic import daily_counts


@pytest.fixture
def log(tmp_path):
    daily_counts().write_csv(tmp_path / "log.csv")
    return tmp_path / "log.csv"


@pytest.fixture
def without_torch(tmp_path):
    """The environment of a Python that cannot find PyTorch."""
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['torch'] = None")
    return {"PYTHONPATH": str(tmp_path)}


def test_train_writes_a_forecaster_with_the_settings_given(hotset, log, tmp_path):
    settings = ["--bucket", "120m", "--history", 12, "--horizon", 1, "--empty-buckets", "zero"]
    report = json.loads(hotset("forecast", "train", log, *settings, "--json", cwd=tmp_path).stdout)
    forecaster = Forecaster.load(str(tmp_path / report["output"]))
    assert (forecaster.model, forecaster.window) == ("lightgbm", ForecastWindow(7200, 12, 1, False))
    assert (report["keys"], report["buckets"], report["gaps"]) == (24, 144, 0)
    assert report["requests"] == daily_counts()["count"].sum()


def test_evaluate_reports_each_model_beside_the_rule(hotset, log):
    done = hotset(
        "forecast", "evaluate", log, "--model", "logistic", "--test-share", 0.25, "--json"
    )
    report = json.loads(done.stdout)
    assert report["test_from"] == 9 * 24 * 3600
    rule, logistic = report["models"]
    assert (rule["model"], logistic["model"]) == ("last-two-buckets", "logistic")
    for figure in ("accuracy", "precision", "recall", "precision_at_80_recall"):
        assert 0 < rule[figure] < logistic[figure] <= 1


def test_without_the_extra_the_message_says_what_to_install(hotset, log, without_torch):
    done = hotset("forecast", "train", log, "--model", "lstm", expect=1, env=without_torch)
    assert "pip install 'hotset[neural]'" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "lightgmb"], 'did you mean "lightgbm"'),
        (["--bucket", "soon"], "such as 30s"),
        (["--history", 100_000], "from 4 to 512"),
        (["--output", "log.csv"], "would overwrite"),
        (["--output", "absent/f"], "cannot write in absent"),
    ],
)
def test_wrong_usage_is_named(log, flags, message, monkeypatch):
    monkeypatch.chdir(log.parent)
    with pytest.raises(typer.BadParameter, match=message):
        command(["train", str(log), *map(str, flags)], standalone_mode=False)
