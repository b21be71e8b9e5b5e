import bz2
import csv
import gzip
import io
import lzma
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, NotFoundError, ResourceExhaustedError
from hotset_offline.tables import open_table, streams

CLEAN = 'id,model,note\n007,Golf,"one, two"\n008, Škoda ,"say ""hi"""\n009,Up,\n'
ROWS = [("007", "Golf", "one, two"), ("008", " Škoda ", 'say "hi"'), ("009", "Up", None)]


def separated_by(mark):
    return CLEAN.replace(",", mark).replace(f"one{mark}", "one,")


SAVED = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip("\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "semicolons": separated_by(";"),
    "tabs": separated_by("\t"),
    "pipes": separated_by("|"),
    "declared separator": "sep=^\n" + separated_by("^"),
    "title": "Used cars\n\n" + CLEAN,
    "padded title": "Used cars,,\n,,\n" + CLEAN,
    "title with a comma": "Used cars, March\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n , ,\n"),
    "trailing delimiters": "id,model,note\n" + CLEAN.partition("\n")[2].replace("\n", ",\n"),
    "spaces before quotes": CLEAN.replace(',"one', ', "one'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved_the_cells_are_the_same(table, chunking, way):
    window = table(SAVED[way]).read()
    assert (window.frame.columns, window.faults) == (["id", "model", "note"], {})
    assert window.frame.rows() == ROWS


cells = st.text('ab1 ,;"\r\né', max_size=5)


@given(
    st.lists(st.tuples(st.just("x"), cells, cells), max_size=8),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([5, 23, 4096]),
)
def test_any_valid_csv_reads_back_exactly(tmp_path_factory, rows, quoting, chunk):
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([("a", "b", "c"), *rows])
    path = tmp_path_factory.getbasetemp() / "round.csv"
    path.write_bytes(text.getvalue().encode())
    with patch.object(streams, "CHUNK_BYTES", chunk), open_table([path]) as table:
        assert table.read().frame.fill_null("").rows() == rows


def test_a_malformed_row_costs_only_itself(table, chunking):
    window = table('a,b,c\n1,2\n\n1,2,3,4\n1,"2,3\n4,5,6\n7,17" rims,"9"\n1,2,"cut').read()
    assert window.faults == {
        0: "the row has 2 cells, but the header has 3",
        1: "the row has 4 cells, but the header has 3",
        2: "a quote is never closed",
        5: "a quote is never closed",
    }
    assert window.frame.rows()[1:5] == [
        ("1", "2", "3,4"),
        ("1", '"2', "3"),
        ("4", "5", "6"),
        ("7", '17" rims', "9"),
    ]
    assert window.where(1).endswith("ads.csv, row 4")


def test_a_stray_quote_on_every_line_is_no_harder_than_one(table):
    assert len(table("a,b,c\n" + 'a","b\n' * 20_000).read().faults) == 20_000


def test_two_stray_inch_marks_do_not_join_their_rows(table):
    assert table('a,b\n1,17"\n2,18"\n').read().frame.rows() == [("1", '17"'), ("2", '18"')]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (",make,model\n0,vw,golf\n1,vw,up\n", ["column_1", "make", "model"]),
        (",make,model\na,vw,golf\nb,vw,up\n", ["column_1", "make", "model"]),
        ("a,a,a_2,*\n1,2,3,4\n", ["a", "a_3", "a_2", "(*)"]),
        ("key\ngolf\nup\n", ["key"]),
        ("key\ngolf|gti\nup\n", ["key"]),
        ("make;price, EUR\nvw;1,5\nvw;2\n", ["make", "price, EUR"]),
        ("make,model,trim\nvw\nvw\nvw,up,\n", ["make", "model", "trim"]),
        ("Exported,2024-05-01\nBy,Sales\n\na,b,c,d\n1,2,3,4\n", ["a", "b", "c", "d"]),
        ("[id],make\n1,vw\n", ["[id]", "make"]),
    ],
)
def test_finds_the_header(table, text, columns):
    assert table(text).columns == columns


def test_the_header_row_can_be_named(table):
    assert table("group,group\na,b\n1,2\n", header_row=2).read().frame.rows() == [("1", "2")]


def test_columns_are_found_loosely_but_never_by_guessing(table):
    opened = table(" Fuel Type ,mileage,x,x,Tax,TAX\n1,2,3,4,5,6\n")
    assert (opened.find("fuel_type"), opened.find("TAX")) == ("Fuel Type", "TAX")
    for name, message in [("milage", 'mean "mileage"'), ("x", "more than one"), ("tax", "could")]:
        with pytest.raises(InvalidArgumentError, match=message):
            opened.find(name)


def test_files_are_joined_by_column_name(table):
    opened = table("Model,year\na,1\nb,2\n", "YEAR;model\n3;c\n4;d\n", "model,tax\ne,5\n")
    assert opened.read().frame.rows()[2:] == [("c", "3", None), ("d", "4", None), ("e", None, "5")]
    windows = list(opened.windows(3))
    assert [window.frame["Model"].to_list() for window in windows] == [list("abc"), ["d"], ["e"]]
    assert windows[0].where(2).endswith("more1.csv, row 2")
    with pytest.raises(InvalidArgumentError, match=r'more2\.csv: there is no column "year"'):
        opened.require("year")


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (b"", InvalidArgumentError, "is empty"),
        (b"\n,,\n", InvalidArgumentError, "is empty"),
        (bytes(range(256)) * 9, InvalidArgumentError, "not a table"),
        (gzip.compress(CLEAN.encode())[:-9], InvalidArgumentError, "cut off"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", InvalidArgumentError, "save it as plain xlsx"),
        (b"a" * 2**21, ResourceExhaustedError, "row 1 is longer"),
        (b"a,b\n1,2\n" + b"a" * 2**22, ResourceExhaustedError, "row 3 is longer"),
        (b"a," * 20_000, ResourceExhaustedError, "16,384 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused_by_name(table, content, error, message):
    with pytest.raises(error, match=rf"ads\.csv.*{message}"):
        table(content).read()


def test_a_path_that_is_no_file(table, tmp_path):
    with pytest.raises(NotFoundError, match="no such file"):
        table(tmp_path / "absent.csv")
    with pytest.raises(InvalidArgumentError, match="is a directory"):
        table(tmp_path)
