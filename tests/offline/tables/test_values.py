import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from hotset_core.keys import normalise_key
from hotset_offline.tables import values


def keys(*rows):
    frame = pl.DataFrame(rows, schema={"a": pl.String, "b": pl.String}, orient="row")
    return values.segment_keys(frame, ["a", "b"]).tolist()


def test_missing_values_are_null_but_names_that_resemble_them_are_not():
    cells = pl.Series([" Golf\xa0", "N/A", " null", "\u2013", "", None, "None", "NA"])
    assert values.texts(cells).to_list() == ["Golf", *[None] * 5, "None", "NA"]


def test_categories_stay_as_typed_for_an_exact_match():
    assert values.categories(pl.Series([" Golf", "n/a ", None])).tolist() == [" Golf", None, None]


def test_spellings_of_a_segment_share_a_key():
    assert set(keys((" Merc", "C  Class"), ("MERC ", "c\xa0class"))) == {"merc/c class"}
    assert set(keys(("Mazda", "3"), ("Mazda", "3.0"))) == {"mazda/3"}


def test_keys_keep_what_tells_segments_apart():
    found = keys(("x", "007"), ("x", "7"), ("x", "NA"), ("x", "N/A"), ("a/b", "c"), (None, None))
    assert found == ["x/007", "x/7", "x/na", "x/", "a%2fb/c", "/"]


@given(st.lists(st.tuples(st.none() | st.text(max_size=4), st.text("a/*% ", max_size=3))))
def test_keys_are_already_normal_and_independent_of_other_rows(rows):
    found = keys(*rows)
    assert found == [normalise_key(key) for key in found]
    assert found[-1:] == keys(*rows[-1:])
