import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables import values

ADS = "make,price\nAlfa,5820\nBeta,2480\n"
ROWS = [("Alfa", "5820"), ("Beta", "2480")]


@pytest.mark.parametrize("empty", ["", "\n\n", "site,country\n", "site,country\n,\n", "[]"])
def test_an_empty_file_among_several_is_skipped(table, empty):
    opened = table(empty, ADS)
    assert (opened.require("make"), opened.columns) == ("make", ["make", "price"])
    assert opened.notes()[0].endswith("ads.csv: skipped, since it has no rows")


def test_empty_files_alone_are_an_error(table):
    with pytest.raises(InvalidArgumentError, match="is empty"):
        table("", "")


def test_a_file_with_no_header_is_named_as_such(table):
    with pytest.raises(InvalidArgumentError, match=r"no header.*its 3 columns with --columns"):
        table("Alfa,2017,£5820\nBeta,2011,£2480\n").find("price")
    with pytest.raises(InvalidArgumentError, match='did you mean "price"'):
        table("make,2017,km,price\nBeta,1,2,3\n").find("prise")


@pytest.mark.parametrize(
    ("content", "header_row"),
    [
        ("Alfa,5820\nBeta,2480\n", None),
        ("sep=;\nAlfa;5820\nBeta;2480\n", None),
        ('[["Alfa",5820],["Beta",2480]]', None),
        (ADS, None),
        ("marque,prix\nAlfa,5820\nBeta,2480\n", 1),
    ],
)
def test_columns_can_be_named(table, content, header_row):
    frame = table(content, columns=("make", "price"), header_row=header_row).read().frame
    assert (frame.columns, frame.rows()) == (["make", "price"], ROWS)


def test_the_names_must_fit(table):
    with pytest.raises(InvalidArgumentError, match="has 2 columns, but --columns names 3"):
        table(ADS, columns=("a", "b", "c"))


def test_words_of_a_title_make_a_key(table):
    opened = table("Name,a:1\nMaruti  Swift_Dzire VDI,x y\nTata,z\nN/A,z\n")
    names = [opened.require_segment(name) for name in ("name:1", "NAME:2", "a:1")]
    keys = values.segment_keys(opened.read().frame, names).tolist()
    assert (names, keys) == (["Name:1", "Name:2", "a:1"], ["maruti/swift/x y", "tata//z", "//z"])
    with pytest.raises(InvalidArgumentError, match='no column "title"'):
        opened.require_segment("title:1")
