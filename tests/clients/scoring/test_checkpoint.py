import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from hotset.scoring import score_files
from hotset_core.batch import Outcome
from hotset_core.errors import DataLossError, InvalidArgumentError, NotFoundError, UnavailableError

ADS = "make,model,mileage,fuel\n" + "".join(
    f"vw,golf,{'bad' if row % 7 == 0 else row},Steam\n" for row in range(40)
)


def interrupt(summary, total):
    if summary.rows >= total / 2:
        raise KeyboardInterrupt


@pytest.fixture
def score(pricer, tmp_path):
    def score_(output="out.csv", **options):
        return score_files(pricer, [tmp_path / "ads.csv"], tmp_path / output, **options)

    return score_


@pytest.fixture
def unfinished(score, write, pricer, tmp_path):
    pricer.live, pricer.releases = 1, {1: 1000, 2: 2000}
    write(ADS)
    write("an earlier result", "out.csv")
    with pytest.raises(KeyboardInterrupt):
        score(window_rows=4, on_progress=interrupt)
    assert (tmp_path / "out.csv").read_text() == "an earlier result"
    return tmp_path / ".out.csv.partial"


def test_resuming_gives_what_one_run_would(unfinished, score, tmp_path):
    torn = unfinished / "1.npz"
    torn.write_bytes(torn.read_bytes()[:-30])
    resumed, whole = score(resume=True), score("whole.csv")
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert 16 <= resumed.resumed < 40
    assert (resumed.causes(), resumed.unseen()) == (whole.causes(), whole.unseen())
    assert sorted(os.listdir(tmp_path)) == ["ads.csv", "out.csv", "whole.csv"]


def test_without_resume_it_starts_afresh(unfinished, score):
    assert score(window_rows=4).resumed == 0
    assert score(resume=True).resumed == 0


def test_a_changed_input_is_noticed_whatever_its_size_and_date(unfinished, score, write, tmp_path):
    before = (tmp_path / "ads.csv").stat()
    os.utime(write(ADS.replace("39", "93")), ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InvalidArgumentError, match="input has changed"):
        score(resume=True)


def test_other_flags_are_refused_and_nothing_is_lost(unfinished, score):
    with pytest.raises(InvalidArgumentError, match="other flags"):
        score(resume=True, fallback=False)
    assert score(resume=True).resumed >= 20


def test_a_newer_or_damaged_checkpoint_is_refused(unfinished, score):
    (unfinished / "job.json").write_text('{"format": 3}')
    with pytest.raises(InvalidArgumentError, match="format 3, from a newer Hotset"):
        score(resume=True)
    (unfinished / "job.json").write_text('{"form')
    with pytest.raises(DataLossError, match="damaged"):
        score(resume=True)


@pytest.mark.parametrize("live", [None, 4])
def test_format_1_still_opens(score, write, pricer, tmp_path, live):
    pricer.live, pricer.releases = live, {live: 0}
    write("make,model,mileage\nvw,up,1\nvw,up,2\n")
    (folder := tmp_path / ".out.csv.partial").mkdir()
    job = {"format": 1, "inputs": ["4a31a01bcdcce0ffb5a7a0d1289243e3"], "window_rows": 1}
    (folder / "job.json").write_text(json.dumps(job | {"settings": {"by": ["make", "model"]}}))
    report = b'{"outcomes": [["vw", 1, true, "OK", ""]], "unseen": []}'
    numbers = {"value": [9.0], "low": [8.0], "high": [10.0], "codes": np.zeros(1, np.int32)}
    np.savez(folder / "0.npz", report=np.frombuffer(report, np.uint8), **numbers)
    notes = score(resume=True).notes
    assert ["recorded no release" in note for note in notes] == ([True] if live else [])
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [
        "vw,up,1,9.0,8.0,10.0,vw@1,",
        "vw,up,2,2.0,1.0,3.0,vw@3,",
    ]


def test_format_2_still_opens(score, write, pricer, tmp_path):
    pricer.live, pricer.releases = 8, {7: 700, 8: 800}
    write("make,model,mileage,fuel\nvw,golf,2000000,Steam\nvw,up,2,\n")
    shutil.copytree(Path(__file__).with_name("checkpoint-2"), tmp_path / ".out.csv.partial")
    summary = score(resume=True, warnings=True, explain=True)
    assert (summary.resumed, summary.release, summary.unseen()) == (1, 7, [(1, "fuel", "Steam")])
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [
        "vw,golf,2000000,Steam,2000075.0,2000074.0,2000076.0,vw/golf@3,,"
        "unseen: fuel; out_of_range: mileage,70.0,5.0,2000000.0",
        "vw,up,2,,702.0,701.0,703.0,vw@3,,,700.0,0.0,2.0",
    ]


def releases_in(path):
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    return {float(row[4]) // 1000 for row in rows if row[4]}


def test_one_release_prices_a_run_whatever_goes_live_during_it(unfinished, score, pricer, tmp_path):
    summary = score(window_rows=4, on_progress=lambda *_: setattr(pricer, "live", 2))
    assert (summary.release, releases_in(tmp_path / "out.csv")) == (1, {1})


def test_a_resumed_run_keeps_to_its_release(unfinished, score, pricer, tmp_path):
    pricer.live = 2
    with pytest.raises(InvalidArgumentError, match="was priced by release 1"):
        score(resume=True, release=2)
    summary = score(resume=True)
    assert (summary.release, summary.notes, releases_in(tmp_path / "out.csv")) == (1, [], {1})


def test_a_run_whose_release_is_pruned_says_so_and_writes_nothing(
    unfinished, score, pricer, tmp_path
):
    pricer.live, pricer.releases = 2, {2: 2000}
    with pytest.raises(NotFoundError, match="release 1 has been pruned; run again without"):
        score(resume=True)
    with pytest.raises(NotFoundError, match="release 2 has been pruned"):
        score(window_rows=4, on_progress=lambda *_: pricer.releases.clear())
    assert (tmp_path / "out.csv").read_text() == "an earlier result"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("file", ["draft", "job.new", None])
def test_a_full_disk_names_the_output(score, write, tmp_path, file):
    write(ADS)
    (folder := tmp_path / ".out.csv.partial").mkdir()
    (folder / file if file else tmp_path / "out.csv").symlink_to("/dev/full")
    with pytest.raises(OSError, match="No space left") as raised:
        score()
    assert raised.value.filename == str(tmp_path / "out.csv")


def test_an_outage_stops_the_job_and_fails_no_row(score, write, pricer, monkeypatch):
    def price(batch, **options):
        prices = working(batch, **options)
        if batch.columns["mileage"][0] > 20:
            prices.mark(np.arange(1), Outcome(status="UNAVAILABLE", error="the store is away"))
        return prices

    write(ADS)
    working = pricer.price
    with monkeypatch.context() as outage:
        outage.setattr(pricer, "price", price)
        outage.setattr("hotset.scoring.prepared._PAUSE_SECONDS", (0, 0))
        with pytest.raises(UnavailableError):
            score(window_rows=10)
    summary = score(resume=True)
    assert (summary.resumed, summary.failed) == (30, 6)


def test_a_brief_outage_of_the_store_does_not_stop_the_job(score, write, pricer, monkeypatch):
    def price(batch, **options):
        prices = working(batch, **options)
        if next(outage, False):
            prices.fail(np.arange(1), Outcome(status="UNAVAILABLE", error="the store is away"))
        return prices

    write(ADS)
    working, outage = pricer.price, iter([True, True])
    monkeypatch.setattr(pricer, "price", price)
    monkeypatch.setattr("hotset.scoring.prepared._PAUSE_SECONDS", (0, 0))
    assert score().failed == 6
    assert next(outage, None) is None


def test_two_runs_cannot_share_an_output(score, write):
    def intrude(*_):
        with pytest.raises(InvalidArgumentError, match="another run"):
            score()

    write(ADS)
    assert score(on_progress=intrude).rows == 40
