import json

import polars as pl

from tests.offline.training.ads import ads


def test_it_says_what_it_used_and_how_well_it_did(hotset, tmp_path):
    frame = ads().with_columns(pl.lit(1).alias("odd\x1b[2Jname"))
    (tmp_path / "ads.csv").write_text(frame.write_csv() + "a,one,5,Red,0,1\n")
    text = hotset("train", "ads.csv", "--segment-by", "Make, Model", cwd=tmp_path).stdout
    for part in (
        "424 of 425 rows",
        "price is zero or negative",
        "mileage (number)",
        "odd\\x1b[2Jname (constant)",
        "Published 4 models",
        "one global model",
    ):
        assert part in text
    assert (tmp_path / "models").is_dir()

    flags = ("--segment-by", "make,model", "--min-rows", 300, "--json")
    report = json.loads(hotset("train", "-", *flags, cwd=tmp_path, input=frame.write_csv()).stdout)
    assert report["retired"] == ["a/one", "a/two"]
    assert 0 < report["per_segment"]["mae"] < 2000

    done = hotset("train", "ads.csv", "--segment-by", "model", cwd=tmp_path, expect=1)
    assert "is segmented by make,model" in done.stderr


def test_wrong_usage_creates_no_store(hotset, tmp_path):
    flags = ("--segment-by", "make", "--min-target", 9, "--max-target", 1)
    assert "--min-target" in hotset("train", "ads.csv", *flags, cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())
