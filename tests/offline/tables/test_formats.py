import datetime
import gzip
import json
import zipfile

import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from hotset_core.errors import InvalidArgumentError

ADS = [{"id": "007", "size": 1.598, "fuel": "Diesel"}, {"id": "008", "size": 1.968, "fuel": None}]
LINES = "".join(json.dumps(ad) + "\n" for ad in ADS)
JSON = {
    "array": json.dumps(ADS),
    "indented": json.dumps(ADS, indent=2),
    "lines": LINES,
    "lines, crlf and blank": LINES.replace("\n", "\r\n\r\n"),
    "lines, gzip": gzip.compress(LINES.encode()),
    "utf-16": json.dumps(ADS).encode("utf-16"),
    "indented objects": "\n".join(json.dumps(ad, indent=2) for ad in ADS),
    "wrapped": json.dumps({"count": 2, "ads": ADS}),
    "lists under a header": json.dumps([list(ADS[0]), *(list(ad.values()) for ad in ADS)]),
    "lists by column": json.dumps({key: [ad[key] for ad in ADS] for key in ADS[0]}),
    "keys vary": json.dumps([ADS[0], {"Size": 1.968, "ID": "008"}]),
    **{
        way: pd.DataFrame(ADS).to_json(orient=way) for way in ("columns", "index", "split", "table")
    },
}


def assert_is_the_ads(table):
    window = table.read()
    assert window.frame.select("id", "fuel").rows() == [("007", "Diesel"), ("008", None)]
    # As text, these would be ambiguous.
    assert table.numbers(window, "size").values.tolist() == [1.598, 1.968]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("way", JSON)
def test_json(table, chunking, way):
    assert_is_the_ads(table(JSON[way]))


def test_a_bad_line_costs_only_itself(table):
    window = table('{"a": 1,\n{"a": 2.50}\n[3]\n{"b": {"c": [1, "\\ud800"]}}').read()
    assert list(window.faults) == [0, 2]
    assert window.frame["a"].to_list() == ['{"a": 1,', "2.50", "[3]", None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"a": 1},\n{"a": 2}', "cut off"),
        ('[{"a": 1},\n{"a": oops}]', "line 2: this is not valid JSON"),
        ('[{"a": 1}]\n[{"a": 2}]', "line 2: this is not valid JSON"),
        ("[]", "holds no rows"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_document_is_refused(table, text, message):
    with pytest.raises(InvalidArgumentError, match=message):
        table(text)


def test_parquet_keeps_its_types(table, tmp_path):
    pl.DataFrame(ADS).write_parquet(path := tmp_path / "ads[1].bin")
    assert_is_the_ads(table(path))
    assert table(path).read().frame["size"].dtype == pl.Float64
    with pytest.raises(InvalidArgumentError, match="damaged or cut off"):
        table(path.read_bytes()[:-20])


def test_numbers_beside_another_files_text_stay_exact(table, tmp_path):
    pl.DataFrame(ADS).write_parquet(path := tmp_path / "ads.parquet")
    opened = table(path, "size;id\n1.598;1\n1,5;2\n")
    assert opened.numbers(opened.read(), "size").values.tolist() == [1.598, 1.968, 1598, 1.5]


def test_xlsx_passes_over_cover_sheets_and_titles(table, tmp_path):
    rows = [["Used cars"], [], list(ADS[0]), *(list(ad.values()) for ad in ADS)]
    path = workbook(tmp_path / "ads.xlsx", Cover=[["Read me"]], Ads=rows, Old=[["a", "b"], [1, 2]])
    assert_is_the_ads(opened := table(path))
    assert 'read sheet "Ads" alone' in opened.notes()[0]
    assert opened.read().where(0).endswith("row 4")
    assert table(path, sheet="old").columns == table(path, sheet="4").columns == ["a", "b"]
    with pytest.raises(InvalidArgumentError, match=r'no sheet "New".*"Ads"'):
        table(path, sheet="New")


def test_xlsx_cells_read_as_they_look(table, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "ads.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["zip", "sold", "sum", "flag"])
        sheet.write(1, 0, 501, book.add_format({"num_format": "00000"}))
        sheet.write(1, 1, datetime.date(2024, 5, 1), book.add_format({"num_format": "d mmm yy"}))
        sheet.write_formula(1, 2, "=1+1", None, 2)
        sheet.write_row(1, 3, [True, "beyond the header"])
    assert table(path).read().frame.rows() == [
        ("00501", "2024-05-01", "2", "true", "beyond the header")
    ]


def test_an_uncalculated_formula_is_not_a_missing_value(table, tmp_path):
    opened = table(workbook(tmp_path / "ads.xlsx", Ads=[["id", "n"], [1, "=1+1"], [2, 3]]))
    assert opened.numbers(opened.read(), "n").unreadable.tolist() == [True, False]


def test_archives_that_are_no_workbook(table, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "ads.zip", "w") as archive:
        archive.writestr("ads.csv", "a,b\n1,2\n")
    with pytest.raises(InvalidArgumentError, match="unzip it"):
        table(path)
    with pytest.raises(InvalidArgumentError, match="damaged or cut off"):
        table(workbook(tmp_path / "ads.xlsx").read_bytes()[:-50])
