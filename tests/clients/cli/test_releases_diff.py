import json

import pytest
import typer
from typer.testing import CliRunner

from hotset.cli.releases import diff
from hotset_core.errors import InvalidArgumentError, NotFoundError
from hotset_store.versioned import Figures, Summary
from tests.models import store_of
from tests.store.versioned.inspection import stage

ADS = "make,x,cost\nvw,0,1100\nVW,1000,2100\nkia,0,500\nfiat,0,\n"


@pytest.fixture
def run(tmp_path):
    """Release 1 prices vw at 1000 + x, kia at 500 + x and fiat at 200 + x. Release 2 is staged."""
    store = store_of(tmp_path / "store", {"vw": 1000, "kia": 500, "fiat": 200})
    summary = Summary(target="cost", overall=Figures(1, 1))
    stage(store, {"vw": 1100, "fiat": 100}, summary=summary, stage=True)
    stage(store, {}, retire=["kia"])
    (app := typer.Typer()).command()(diff)

    def run_(*words, text=ADS, expect=0):
        (tmp_path / "ads.csv").write_text(text)
        flags = [tmp_path / "ads.csv", "--store", tmp_path / "store", "--segment-by", "make"]
        done = CliRunner().invoke(app, [*map(str, [*words, *flags])], catch_exceptions=False)
        assert done.exit_code == expect, done.output
        return json.loads(done.stdout) if "--json" in words else done.stdout

    return run_


def test_prices_and_errors_overall_and_where_they_moved_most(run):
    report = run(1, 2, "--json")
    overall = report["overall"]
    counts = [overall[name] for name in ("rows", "rows_with_target", "rose", "fell", "errs_less")]
    assert (report["target"], counts) == ("cost", [4, 3, 2, 1, 2])
    assert (overall["a"]["mae"], overall["b"]["mae"]) == pytest.approx((200 / 3, 0))
    assert [(s["segment"], s["median_change"], s["errs_less"]) for s in report["segments"]] == [
        ("fiat", -0.5, None),
        ("vw", pytest.approx(0.075), 2),
    ]
    assert "Release 2 errs less on 3 known prices: MAE 0 against 66.7" in run(2, 1)
    assert "No price changes" in run(1, 1)


def test_one_row_does_not_outrank_a_whole_segment(run):
    report = run(1, 2, "--json", text="make,x\nfiat,0\n" + "vw,0\n" * 30)
    assert [s["segment"] for s in report["segments"]] == ["vw", "fiat"]


def test_a_totals_row_adds_no_error(run):
    overall = run(1, 2, "--json", text="make,x,cost\n" + "vw,0,1100\n" * 10 + "vw,0,11000\n")[
        "overall"
    ]
    assert (overall["rows"], overall["rows_with_target"], overall["b"]["mae"]) == (11, 10, 0)


def test_without_the_target_only_prices_are_compared(run):
    shown = run(1, 2, text="make,x\nvw,0\n")
    assert shown.splitlines()[5].split() == ["vw", "1", "1,000", "1,100", "+10.0%", "10.0%"]
    assert 'there is no column "cost", so errors are not compared' in shown
    assert 'column "cost" holds no price' in run(1, 2, text="make,x,cost\nvw,0,ask\n")
    assert run(1, 2, "--target", "x", "--json")["overall"]["errs_less"] == 1
    with pytest.raises(InvalidArgumentError, match='no column "worth"'):
        run(1, 2, "--target", "worth")


def test_rows_that_one_release_fails_are_reported_and_not_compared(run):
    report = run(1, 3, "--json", expect=3)
    assert (report["overall"]["rows"], report["a"]["failed"], report["b"]["failed"]) == (3, 0, 1)
    assert 'row 4: no model for segment "kia"' in run(1, 3, expect=3)
    assert "0 of 1 rows" in run(1, 3, text="make,x\nkia,0\n", expect=3)


def test_refusals(run):
    assert run(1, 2, "--top", 10**30) == run(1, 2)
    with pytest.raises(NotFoundError, match="release 9 does not exist"):
        run(1, 9)
    with pytest.raises(InvalidArgumentError, match="has no rows"):
        run(1, 2, text="make,x\n")
