"""`hotset score` as users run it: real processes, models and servers."""

import json
import signal
import subprocess
import sys
from functools import partial

import polars as pl
import pytest

from hotset.cli.pricers import open_pricer
from hotset.scoring import Segmenting, score_files
from hotset_core.errors import NotFoundError
from hotset_offline.training import train
from hotset_offline.training.generated import write_ads
from hotset_store.versioned import pruning
from tests.models import model, store_of
from tests.servers import Server

DIE_HALF_WAY = """
import os, signal, sys
from hotset.cli.pricers import open_pricer
from hotset.scoring import score_files

def die(summary, total):
    if summary.rows >= total / 2:
        os.kill(os.getpid(), signal.SIGKILL)

with open_pricer(server=sys.argv[1]) as pricer:
    score_files(pricer, [sys.argv[2]], sys.argv[3], window_rows=100, on_progress=die)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, hotset):
    """Holds `ads.csv`, a `store` trained on it, and `expected.csv`, its prices."""
    folder = tmp_path_factory.mktemp("scoring")
    write_ads(ads := folder / "ads.csv", 1500)
    train([ads], segment_by=["make"], target="price", store=folder / "store", min_rows=110, jobs=1)
    done = hotset("score", ads, "--store", "store", "--output", "expected.csv", cwd=folder)
    assert "1,500 priced" in done.stdout
    return folder


def test_prices_are_near_the_truth(folder):
    priced = pl.read_csv(folder / "expected.csv")
    assert (priced["prediction"] / priced["price"] - 1).abs().median() < 0.25
    assert (priced["prediction_low"] < priced["prediction_high"]).all()


def test_resumes_after_a_kill_and_a_server_restart(folder, hotset, tmp_path):
    ads, out = folder / "ads.csv", tmp_path / "out.csv"
    with Server(folder / "store") as server:
        killed = subprocess.run([sys.executable, "-c", DIE_HALF_WAY, server.address, ads, out])
    assert (killed.returncode, out.exists()) == (-signal.SIGKILL, False)
    with Server(folder / "store") as server:
        done = hotset("score", ads, "--server", server.address, "-o", out, "--resume", "--json")
    report = json.loads(done.stdout)
    assert 750 <= report["resumed"] < report["rows"] == report["priced"] == 1500
    assert out.read_bytes() == (folder / "expected.csv").read_bytes()


@pytest.mark.parametrize("prune", [False, True])
def test_a_publish_during_a_run_changes_no_price_or_stops_it(tmp_path, prune):
    store = store_of(tmp_path / "store", {f"make{n}": 100 for n in range(8)})
    (ads := tmp_path / "ads.csv").write_text("key,x\n" + "".join(f"make{n},1\n" for n in range(8)))

    def publish(summary, _):
        if summary.rows == 1:
            for price in (200, 300):
                store.publish_many((f"make{n}", model(price)) for n in range(8))
            if prune:
                pruning.prune(store, keep=1)

    with open_pricer(store=str(tmp_path / "store")) as pricer:
        out, by_key = tmp_path / "out.csv", Segmenting(column="key")
        score = partial(score_files, pricer, [ads], out, segmenting=by_key, window_rows=1)
        if prune:
            with pytest.raises(NotFoundError, match="release 1 has been pruned"):
                score(on_progress=publish)
            with pytest.raises(NotFoundError, match=r"release 1 has been pruned.*start afresh"):
                score(resume=True)
        else:
            assert score(on_progress=publish).release == 1
            assert pl.read_csv(out)["prediction"].to_list() == [101] * 8


def test_a_european_file_through_pipes_gets_the_same_prices(folder, hotset):
    clean = pl.read_csv(folder / "expected.csv").head(50)
    ads = clean.select(
        pl.col("make").str.to_uppercase().alias(" Make"),
        *("model", "fuel", "gearbox"),
        pl.col("year").cast(pl.Float64),
        pl.col("mileage").map_elements(lambda far: f"{far:,}".replace(",", "."), pl.String),
        pl.col("engine_size").alias("Engine Size"),
    ).write_csv(separator=";", decimal_comma=True)
    done = hotset(
        *("score", "-", "--store", folder / "store", "--output", "-"),
        input=f"Bestand\n\n{ads}x;y;Petrol;Manual;neu;5;1,0\n",
        expect=3,
    )
    prices = pl.read_csv(done.stdout.encode(), infer_schema=False)["prediction"].cast(pl.Float64)
    assert prices.to_list() == [*clean["prediction"], None]
    assert 'standard input, row 54: year is "neu"' in done.stderr


def test_the_summary_has_warnings_and_advice_whatever_a_server_is_set_to(folder, hotset, tmp_path):
    (tmp_path / "hotset.toml").write_text('memory_limit = "plenty"')
    ad = pl.read_csv(folder / "ads.csv", infer_schema=False).row(0, named=True)
    ads = [ad | {"ad_id": "=1+1"}, ad | {"mileage": "lots"}, ad | {"fuel": None}]
    pl.DataFrame(ads).write_csv(tmp_path / "ads.csv")
    command = "score", "ads.csv", "--store", folder / "store", "-o", "out.csv"
    shown = hotset(*command, cwd=tmp_path, expect=3).stdout
    for words in ("by release ", "missing:\n  1 fuel", "--unreadable missing", "--escape-formulas"):
        assert words in shown
    flags = "--unreadable missing --escape-formulas --warnings --explain --json"
    report = json.loads(hotset(*command, *flags.split(), cwd=tmp_path).stdout)
    assert (report["priced"], report["unreadable"], report["formulas"]) == (3, 1, 1)
    priced = pl.read_csv(tmp_path / "out.csv")
    assert priced["ad_id"][0] == "'=1+1"
    assert priced["prediction_warnings"].to_list() == [None, "missing: mileage", "missing: fuel"]
    parts = priced.select("prediction_base", "^contribution_.*$").sum_horizontal()
    assert parts.to_list() == pytest.approx(priced["prediction"].to_list())


def test_standard_input_is_not_overwritten_either(folder, hotset):
    with (folder / "ads.csv").open() as ads:
        done = hotset(
            "score", "-", "--store", "store", "-o", ads.name, stdin=ads, cwd=folder, expect=1
        )
    assert "would overwrite the input" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o out.xls", "the formats are"),
        ("-o - --json", "name a file"),
        ("-o out.csv --server 127.0.0.1:1", "not both"),
        ("-o out.csv --segment a --segment-by b", "one way only"),
        ("-o out.csv --segment=", "it is empty"),
        ("-o out.csv --decimal mileage=;", "neither"),
        ("-o out.csv --encoding rot13", "not a known text encoding"),
    ],
)
def test_wrong_usage(hotset, tmp_path, flags, message):
    done = hotset("score", "ads.csv", "--store", "store", *flags.split(), cwd=tmp_path, expect=2)
    assert message in done.stderr
