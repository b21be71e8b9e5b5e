import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError
from hotset_core.keys import GLOBAL, join_key, lineage, normalise_key, split_key

AWKWARD = ["/", "%", "%2f", "%2F", "%25", "*", " ", "\u00a0", "\u0307", "ß", "İ", "ﬀ", "3", ".0"]
texts = st.lists(st.sampled_from(AWKWARD) | st.text(max_size=2), max_size=5).map("".join)
rows = st.lists(texts, min_size=1, max_size=4)


@pytest.mark.parametrize(
    ("typed", "key"),
    [
        (" VW / Golf ", "vw/golf"),
        ("S\u030cKODA/Octavia", "škoda/octavia"),
        ("audi/2.0", "audi/2"),
        ("land  rover/AC%2FDC", "land rover/ac%2fdc"),
        ("100%", "100%"),
        (" * ", GLOBAL),
        ("vw/*", "vw/%2a"),
    ],
)
def test_spellings_of_one_key(typed, key):
    assert normalise_key(typed) == key


@settings(max_examples=400)
@given(rows)
@example(["/\u0307"])
def test_a_row_s_key_survives_being_typed(values):
    key = join_key(values)
    assert key != GLOBAL
    assert normalise_key(key) == key
    assert len(split_key(key)) == len(values)
    assert join_key(split_key(key)) == key


@settings(max_examples=400)
@given(texts)
def test_normalising_twice_changes_nothing(text):
    assert normalise_key(normalise_key(text)) == normalise_key(text)


@given(rows)
def test_a_key_falls_back_through_its_parents(values):
    parents = [join_key(values[:depth]) for depth in range(len(values), 0, -1)]
    assert lineage(join_key(values)) == [*parents, GLOBAL]


@pytest.mark.parametrize("text", ["x" * 1025, "ß" * 600, "/" * 16])
def test_keys_past_a_limit_are_refused(text):
    with pytest.raises(ResourceExhaustedError, match="limit"):
        normalise_key(text)


def test_half_a_character_is_refused():
    with pytest.raises(InvalidArgumentError, match="Unicode"):
        normalise_key("a\udcff")
