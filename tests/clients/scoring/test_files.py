import csv
import gzip
import json
import os

import openpyxl
import polars as pl
import pytest

from hotset.scoring import Segmenting, score_files
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError
from hotset_core.schema import Feature
from hotset_offline.tables import open_table, writers

HEADER = "make,model,mileage,fuel\n"
ADDED = ["prediction", "prediction_low", "prediction_high", "prediction_model", "prediction_error"]


@pytest.fixture
def score(pricer, write, tmp_path):
    """Scores these texts as files, and gives the summary and the output's rows."""

    def score_(*texts, **options):
        paths = [write(text, f"ads{index or ''}.csv") for index, text in enumerate(texts)]
        summary = score_files(pricer, paths, tmp_path / "out.csv", **options)
        with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
            return summary, list(csv.DictReader(file))

    return score_


def column(rows, name):
    return [row[name] for row in rows]


@pytest.mark.parametrize("window_rows", [1, 3, 100])
def test_every_row_is_kept_and_a_bad_one_fails_alone(score, window_rows):
    summary, rows = score(
        HEADER + ' VW ,Golf,"1,200 km",Steam\nvw,polo,007,\n,,,\nvw,golf,lots,Petrol\n'
        "kia,rio,5,Petrol\nvw,golf\nvw,golf,N/A,Petrol\nvw,up,few,\n",
        window_rows=window_rows,
    )
    assert list(rows[0].values()) == [
        *[" VW ", "Golf", "1,200 km", "Steam"],
        *["1205.0", "1204.0", "1206.0", "vw/golf@3", ""],
    ]
    assert column(rows, "mileage") == ["1,200 km", "007", "lots", "5", "", "N/A", "few"]
    assert column(rows, "prediction") == ["1205.0", "7.0", "", "", "", "6.0", ""]
    assert column(rows, "prediction_model") == ["vw/golf@3", "vw@3", "", "", "", "vw/golf@3", ""]
    assert column(rows, "prediction_error")[2:5] == [
        'mileage is "lots", which is not a number',
        'no model for segment "kia/rio"',
        "the row has 2 cells, but the header has 4",
    ]
    counts = (summary.priced, summary.fallback, summary.failed, summary.empty_rows_skipped)
    assert counts == (3, 1, 4, 1)
    count, error, first = summary.causes()[0]
    assert (count, error, first[-14:]) == (2, rows[2]["prediction_error"], "ads.csv, row 5")
    assert summary.unseen() == [(1, "fuel", "Steam")]


def test_warnings_are_counted_and_get_a_column_only_if_asked(score):
    text = HEADER + "vw,golf,2000000,Steam\nvw,golf,,\nvw,golf,1,LPG\nvw,up,3000000,Steam\nkia,,,\n"
    summary, rows = score(text)
    assert list(rows[0])[4:] == ADDED
    assert (summary.out_of_range, summary.all_null) == (2, 1)
    assert summary.warnings("out_of_range") == [(2, "mileage")]
    assert summary.warnings("missing") == [(1, "fuel"), (1, "mileage")]
    assert column(score(text, warnings=True, window_rows=2)[1], "prediction_warnings") == [
        *["unseen: fuel; out_of_range: mileage", "missing: fuel, mileage", ""],
        *["out_of_range: mileage", ""],
    ]


def test_an_explanation_has_a_column_for_a_feature_of_the_last_window_too(score):
    summary, rows = score(
        HEADER + "kia,,1,\nvw,up,7,LPG\nvw,golf,5,LPG\n", explain=True, window_rows=1
    )
    assert list(rows[0])[9:] == ["prediction_base", "contribution_fuel", "contribution_mileage"]
    assert [list(row.values())[9:] for row in rows] == [
        *(["", "", ""], ["0.0", "0.0", "7.0"], ["0.0", "3.0", "5.0"])
    ]
    assert (summary.rows, summary.resumed) == (3, 0)


def test_unreadable_cells_fail_their_rows_or_are_counted_as_missing(score, pricer):
    pricer.models["kia"] = pricer.models["vw/golf"][1:]
    text = HEADER + "vw,golf,lots,LPG\nvw,golf,- / -,LPG\nvw,golf,4,LPG\nkia,rio,lots,LPG\n"
    summary, rows = score(text)
    assert column(rows, "prediction") == ["", "3.0", "7.0", "3.0"]
    assert (summary.failed_as_unreadable, summary.unreadable) == (1, 0)
    summary, rows = score(text, unreadable="missing")
    assert column(rows, "prediction") == ["3.0", "3.0", "7.0", "3.0"]
    assert (summary.failed_as_unreadable, summary.unreadable) == (0, 1)


def test_an_optional_column_may_be_absent_with_a_note(score, pricer):
    pricer.models["vw"] += (Feature("owners", "number", optional=True),)
    summary, rows = score("make,model,mileage,onwers\nvw,up,5,2\n")
    assert (column(rows, "prediction"), summary.warnings("missing")) == (["5.0"], [(1, "owners")])
    assert summary.notes == [
        'there is no column "owners", so that feature was priced as missing; did you mean "onwers"?'
    ]


def test_segments_may_be_the_words_of_a_title(score, pricer):
    pricer.segment_by = ("name:1", "name:2")
    _, rows = score("Name,mileage,fuel\nVW Golf GTI,1,\nvw Up!,1,\n")
    assert column(rows, "prediction_model") == ["vw/golf@3", "vw@3"]


def test_a_totals_row_that_gets_a_price_is_noted(score, pricer):
    text = HEADER + "vw,golf,1,LPG\nvw,golf,2,LPG\nTotal,,3,\n"
    assert score(text)[0].notes == []
    pricer.models["*"] = pricer.models["vw"]
    summary, rows = score(text, window_rows=2)
    (note,) = summary.notes
    assert "row 4 looks like a totals row" in note
    assert column(rows, "prediction") == ["4.0", "5.0", "3.0"]


def test_a_line_of_units_gets_no_price(score, pricer):
    pricer.models["*"] = pricer.models["vw"]
    _, rows = score("make,model,mileage,price\n,,-,$\n,,5,\nvw,up,,\n")
    assert column(rows, "prediction") == ["", "5.0", "0.0"]


def test_a_window_is_one_bulk_batch_even_across_files(score, pricer):
    score(*[HEADER + "vw,golf,1,\nvw,up,2,\n"] * 3, window_rows=4)
    assert sorted(pricer.batches) == [(2, True), (4, True)]


def test_only_what_a_rows_own_model_needs_can_fail_it(score, pricer):
    pricer.models["kia"] = (Feature("tax", "number"),)
    _, rows = score("make,model,Mileage,fule,tax\nvw,golf,1,,1\nvw,up,2,,?!\nkia,rio,far,,3\n")
    assert column(rows, "prediction") == ["", "2.0", "3.0"]
    assert rows[0]["prediction_error"].endswith('which the model needs; did you mean "fule"?')


def test_a_column_that_one_file_lacks_is_not_taken_as_missing_values(score):
    _, rows = score(HEADER + "vw,up,1,\n", "make,model\nvw,up\n")
    assert column(rows, "prediction") == ["1.0", ""]
    assert 'no column "mileage"' in rows[1]["prediction_error"]


def test_each_model_gets_a_column_in_its_own_kind_and_unit(score, pricer):
    pricer.models = {
        "km": (Feature("far", "number", "km"),),
        "mi": (Feature("far", "number", "mi"),),
        "text": (Feature("far", "category"),),
    }
    summary, rows = score("key,far\nkm,1 mi\nmi,1 mi\ntext,1 mi\n", segmenting=Segmenting(("key",)))
    assert column(rows, "prediction") == ["1.609344", "1.0", "4.0"]
    assert "numbers in mi were converted to km" in summary.notes[0]


def test_ambiguity_matters_only_in_a_column_that_is_used(score, tmp_path):
    with pytest.raises(InvalidArgumentError, match='"mileage" is ambiguous'):
        score("make;model;mileage\nvw;up;1.234\n")
    assert os.listdir(tmp_path) == ["ads.csv"]
    assert score("make;model;mileage;tax\nvw;up;5;1.234\n")[0].priced == 1


def test_ways_to_name_the_segment(score, pricer):
    text = "key,brand,mileage,fuel\nVW/Golf,vw,1,\n"
    ways = [Segmenting(column="Key"), Segmenting(by=("brand",)), Segmenting(key="VW/golf")]
    models = [score(text, segmenting=way)[1][0]["prediction_model"] for way in ways]
    assert models == ["vw/golf@3", "vw@3", "vw/golf@3"]
    assert score(text, segmenting=Segmenting(key="vw/up"), fallback=False)[0].failed == 1
    with pytest.raises(InvalidArgumentError, match='no column "make"'):
        score(text)
    pricer.segment_by = ()
    with pytest.raises(InvalidArgumentError, match=r"does not record.*--segment-by"):
        score(text)


def test_headings_are_kept_and_earlier_predictions_too(pricer, write, tmp_path):
    ads = write(",make, Model,mileage,x,x,prediction,previous_prediction\n0,vw,up,5,a,b,c,d\n")
    summary = score_files(pricer, [ads], out := tmp_path / "out.csv")
    assert out.read_text().splitlines() == [
        ",make, Model,mileage,x,x,previous_previous_prediction,previous_prediction,"
        + ",".join(ADDED),
        "0,vw,up,5,a,b,c,d,5.0,4.0,6.0,vw@3,",
    ]
    assert "kept as" in summary.notes[0]


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "CSV.GZ", "json", "jsonl", "jsonl.gz", "parquet", "xlsx"]
)
def test_output_formats(pricer, write, tmp_path, suffix, rows):
    ads = write("make,model,mileage,note\n" + 'vw,up,007,"=1+1\t""é""\n"\n' * rows)
    score_files(pricer, [ads], out := tmp_path / f"out.{suffix}", window_rows=2)
    assert sorted(os.listdir(tmp_path)) == ["ads.csv", out.name]
    if not rows and "json" in suffix:
        data = gzip.decompress(out.read_bytes()) if suffix.endswith("gz") else out.read_bytes()
        assert b"".join(data.split()) == (b"[]" if suffix == "json" else b"")
        return
    with open_table([out]) as table:
        assert table.columns == ["make", "model", "mileage", "note", *ADDED]
        window = table.read()
        assert window.frame.select("mileage", "note").rows() == [("007", '=1+1\t"é"\n')] * rows
        assert table.numbers(window, "prediction").values.tolist() == [7] * rows


def test_json_values_keep_their_types(pricer, write, tmp_path):
    ad = {"make": "vw", "model": "=A1", "mileage": 1.598, "id": 2**60, "new": True, "tags": [{}]}
    ads = write(json.dumps([ad, ad | {"mileage": "5"}]))
    for suffix in ("json", "xlsx"):
        score_files(pricer, [ads], tmp_path / f"out.{suffix}")
    first, second = json.loads((tmp_path / "out.json").read_text())
    assert (dict(list(first.items())[:6]), second["mileage"]) == (ad, "5")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2][:7]
    assert [cell.value for cell in cells] == ["vw", "=A1", 1.598, str(2**60), True, "[{}]", 1.598]
    assert cells[1].data_type == "s"


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "xlsx", "parquet"])
def test_parquet_columns_of_any_type_pass_through(pricer, tmp_path, suffix):
    ads = pl.DataFrame(
        {"make": pl.Series(["vw"], dtype=pl.Categorical), "model": 3, "mileage": 1.598}
    ).with_columns(
        tags=pl.lit([1, 2]),
        raw=pl.lit(b"\xff"),
        sold=pl.date(2024, 5, 1),
        took=pl.duration(days=1),
        cost=pl.lit("1.50").cast(pl.Decimal(9, 2)),
        nothing=None,
    )
    ads.write_parquet(tmp_path / "ads.parquet")
    score_files(pricer, [tmp_path / "ads.parquet"], out := tmp_path / f"out.{suffix}")
    with open_table([out]) as table:
        frame = table.read().frame
    assert (float(frame["prediction"][0]), str(frame["sold"][0])) == (1.598, "2024-05-01")
    assert suffix != "parquet" or frame.select(ads.columns).equals(ads)


def test_what_a_sheet_cannot_hold_is_refused(pricer, write, tmp_path, monkeypatch):
    with pytest.raises(ResourceExhaustedError, match="row 2: a cell is longer"):
        score_files(pricer, [write(HEADER + "vw,up,1," + "a" * 40_000)], tmp_path / "out.xlsx")
    monkeypatch.setattr(writers, "_SHEET_ROWS", 1)
    with pytest.raises(ResourceExhaustedError, match="a sheet holds at most"):
        score_files(pricer, [write(HEADER + "vw,up,1,\n" * 2)], tmp_path / "out.xlsx")
    assert not (tmp_path / "out.xlsx").exists()


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_never_overwrites_its_input(pricer, write, tmp_path, link):
    link(ads := write(HEADER + "vw,up,1,\n"), tmp_path / "out.csv")
    with pytest.raises(InvalidArgumentError, match="would overwrite the input"):
        score_files(pricer, [ads], tmp_path / "out.csv")
    assert ads.read_text() == HEADER + "vw,up,1,\n"


def test_an_input_that_changes_meanwhile_gives_no_output(score, write, tmp_path):
    with pytest.raises(InvalidArgumentError, match="changed while it was being read"):
        score(HEADER + "vw,up,1,\n", on_progress=lambda *_: write(HEADER))
    assert not (tmp_path / "out.csv").exists()
