import json

import polars as pl
import pytest

from hotset_offline.training import train
from hotset_store.versioned import open_store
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
        "price never rises with mileage",
        "release 1 is live",
    ):
        assert part in text
    assert (tmp_path / "models").is_dir()

    flags = ("--segment-by", "make,model", "--min-rows", 300, "--json")
    report = json.loads(hotset("train", "-", *flags, cwd=tmp_path, input=frame.write_csv()).stdout)
    assert report["retired"] == ["a/one", "a/two"]
    assert 0 < report["per_segment"]["mae"] < 2000
    assert report["by_segment"]["a"]["rows"] == 412
    assert report["release"]["state"] == "live"

    done = hotset("train", "ads.csv", "--segment-by", "model", cwd=tmp_path, expect=1)
    assert "is segmented by make,model" in done.stderr


def test_wrong_usage_creates_no_store(hotset, tmp_path):
    flags = ("--segment-by", "make", "--min-target", 9, "--max-target", 1)
    assert "--min-target" in hotset("train", "ads.csv", *flags, cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_held_release_exits_1_with_its_evidence_and_its_page(hotset, tmp_path):
    frame = ads({"a/one": 100})
    frame.write_csv(tmp_path / "ads.csv")
    frame.with_columns(pl.col("price") * 100).write_csv(tmp_path / "pence.csv")
    train([tmp_path / "ads.csv"], segment_by=["make"], target="price", store=tmp_path / "models")
    command = ("train", "pence.csv", "--segment-by", "make")

    text = hotset(*command, "--report", "r.html", cwd=tmp_path, expect=1).stdout
    assert "release 2 is held" in text
    assert "hotset releases promote 2" in text
    assert "Release 2: held" in (tmp_path / "r.html").read_text()
    assert open_store(tmp_path / "models").release == 1

    assert "Overruled by --force" in hotset(*command, "--force", cwd=tmp_path).stdout
    assert open_store(tmp_path / "models").release == 3

    assert "release 4 is staged" in hotset(*command, "--stage", cwd=tmp_path).stdout
    assert open_store(tmp_path / "models").release == 3


@pytest.mark.parametrize(
    ("page", "fault"), [("ads.csv", "a table to learn"), ("no/r", "no folder")]
)
def test_a_report_that_cannot_be_written_is_refused_first(hotset, tmp_path, page, fault):
    ads().write_csv(tmp_path / "ads.csv")
    flags = ("--segment-by", "make", "--report", page)
    assert fault in hotset("train", "ads.csv", *flags, cwd=tmp_path, expect=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["ads.csv"]
