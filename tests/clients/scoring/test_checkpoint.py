import json
import os

import numpy as np
import pytest

from hotset.scoring import score_files
from hotset_core.batch import Outcome
from hotset_core.errors import DataLossError, InvalidArgumentError, UnavailableError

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
def unfinished(score, write, tmp_path):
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
    (unfinished / "job.json").write_text('{"format": 2}')
    with pytest.raises(InvalidArgumentError, match="format 2, from a newer Hotset"):
        score(resume=True)
    (unfinished / "job.json").write_text('{"form')
    with pytest.raises(DataLossError, match="damaged"):
        score(resume=True)


def test_format_1_still_opens(score, write, tmp_path):
    write("make,model,mileage\nvw,up,1\nvw,up,2\n")
    (folder := tmp_path / ".out.csv.partial").mkdir()
    job = {"format": 1, "inputs": ["4a31a01bcdcce0ffb5a7a0d1289243e3"], "window_rows": 1}
    (folder / "job.json").write_text(json.dumps(job | {"settings": {"by": ["make", "model"]}}))
    report = b'{"outcomes": [["vw", 1, true, "OK", ""]], "unseen": []}'
    numbers = {"value": [9.0], "low": [8.0], "high": [10.0], "codes": np.zeros(1, np.int32)}
    np.savez(folder / "0.npz", report=np.frombuffer(report, np.uint8), **numbers)
    score(resume=True)
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [
        "vw,up,1,9.0,8.0,10.0,vw@1,",
        "vw,up,2,2.0,1.0,3.0,vw@3,",
    ]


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
        with pytest.raises(UnavailableError):
            score(window_rows=10)
    summary = score(resume=True)
    assert (summary.resumed, summary.failed) == (30, 6)


def test_two_runs_cannot_share_an_output(score, write):
    def intrude(*_):
        with pytest.raises(InvalidArgumentError, match="another run"):
            score()

    write(ADS)
    assert score(on_progress=intrude).rows == 40
