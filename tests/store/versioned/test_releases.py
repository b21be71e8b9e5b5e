"""Staging, promoting, rolling back and pruning whole releases."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, NotFoundError, UnavailableError
from hotset_store.source import ReleaseNotFoundError
from hotset_store.versioned import Figures, InputFile, Reason, Summary, open_store
from hotset_store.versioned.checking import check
from hotset_store.versioned.numbers import NumberSet
from hotset_store.versioned.pruning import prune
from tests.models import model, store_of
from tests.store.versioned.inspection import age, files, price, stage

KEYS = "abc"


@pytest.fixture
def store(tmp_path):
    return store_of(tmp_path, {"a": 1, "b": 2})


def prices(store, release=None):
    return {key: value for key in KEYS if (value := price(store, key, release)) is not None}


def states(store):
    return {r.number: store.releases.state(r.number) for r in store.releases.newest(100)}


@given(st.sets(st.integers(0, 12)), st.sets(st.integers(0, 12)), st.integers(0, 12))
def test_a_number_set_acts_like_a_set(left, right, number):
    ours = NumberSet.of(left)
    assert (list(ours), len(ours), number in ours) == (sorted(left), len(left), number in left)
    assert ours ^ NumberSet.of(right) == NumberSet.of(left ^ right)
    assert (set(ours.plus(number)), set(ours.minus(number))) == (left | {number}, left - {number})


def test_a_staged_release_shows_only_to_those_who_name_it(store):
    staged = stage(store, {"a": 10, "c": 30}, retire=["b"])
    held = stage(store, {"a": 100}, held=[Reason("price_level", "it is in pence")])
    assert (prices(store), sorted(store.keys())) == ({"a": 1, "b": 2}, ["a", "b"])
    assert (prices(store, staged), prices(store, held)) == ({"a": 10, "c": 30}, {"a": 100, "b": 2})
    assert states(store) == {1: "live", staged: "staged", held: "held"}
    with pytest.raises(InvalidArgumentError, match="never been live"):
        store.releases.rollback(staged)
    assert store.releases.promote(staged).number == staged
    assert prices(store) == {"a": 10, "c": 30}


def test_promoting_an_overtaken_release_keeps_what_overtook_it(store):
    staged = stage(store, {"a": 10}, retire=["b"])
    store.publish_many([("a", model(5)), ("c", model(30))])
    promoted = store.releases.promote(staged)
    assert (promoted.number, prices(store), prices(store, staged)) == (
        4,
        {"a": 10, "c": 30},
        {"a": 10},
    )
    assert states(store) == {1: "earlier", 2: "inactive", 3: "earlier", 4: "live"}
    with pytest.raises(InvalidArgumentError, match="rollback --to 3"):
        store.releases.promote(3)


def test_rollback_undoes_one_release_at_a_time(store):
    store.releases.promote(stage(store, {"c": 30}, retire=["b"]))
    store.publish("a", model(10))
    assert (store.releases.rollback().number, prices(store)) == (2, {"a": 1, "c": 30})
    assert (store.releases.rollback().number, prices(store)) == (1, {"a": 1, "b": 2})
    with pytest.raises(NotFoundError, match="no release before"):
        store.releases.rollback()
    store.publish("b", model(20))
    assert prices(store) == {"a": 1, "b": 20}


def test_a_segment_s_rollback_passes_over_versions_that_are_not_live(store):
    stage(store, {"a": 100}, held=[Reason("price_level", "it is in pence")])
    store.publish("a", model(200))
    store.releases.rollback()
    store.publish("a", model(3))
    assert store.rollback("a").version == 1


def test_prune_keeps_the_live_release_the_one_before_and_staged_ones(store, tmp_path):
    store.publish("a", model(10))
    staged = stage(store, {"b": 20})
    store.publish("a", model(11))
    store.remove("a", "b")
    age(tmp_path)
    assert prune(store, keep=1).releases == 2
    assert [prices(store, n) for n in (staged, 4, 5)] == [{"a": 10, "b": 20}, {"a": 11, "b": 2}, {}]
    for number, fate in ((1, "has been pruned"), (6, "does not exist")):
        with pytest.raises(ReleaseNotFoundError, match=f"release {number} {fate}"):
            store.check_release(number)
    store.releases.discard(staged)
    assert prune(store, keep=1).versions == 2
    assert len(files(tmp_path, "releases")) == 2


def test_a_server_that_has_not_heard_of_a_prune_gets_no_other_version(store, tmp_path):
    server = open_store(tmp_path)
    for value in (10, 11):
        store.publish("a", model(value))
    prune(store, keep=1)
    with pytest.raises(ReleaseNotFoundError, match="pruned"):
        server.current("a", server.release)


def test_a_release_that_a_prune_took_for_dead_cannot_commit(store, tmp_path):
    put = store.blobs.put

    def two_days_late(name, *args, **options):
        if name.startswith("segments/"):
            age(tmp_path)
            prune(open_store(tmp_path), keep=1)
        return put(name, *args, **options)

    store.blobs.put = two_days_late
    with pytest.raises(UnavailableError, match="nothing has changed"):
        store.publish_many([("a", model(10)), ("c", model(30))])
    assert prices(store) == {"a": 1, "b": 2}
    with pytest.raises(NotFoundError, match='no segment "c"'):
        store.existing("c")


def test_a_summary_lasts_as_long_as_a_version_that_came_with_it(store, tmp_path):
    segments = {"a": Figures(10, 5.0), "b": Figures(30, 6.0, 6, 0.5, 0.1, 0.8)}
    summary = Summary((InputFile.of(__file__),), "price", (), Figures(40, 5.5), segments)
    with store.draft("train") as draft:
        draft.add("a", model(5))
        trained = draft.commit(summary).number
    for value in (1, 2, 3):
        store.publish("c", model(value))
    age(tmp_path)
    prune(store, keep=1)
    assert store.releases.summary(trained) == summary
    assert open_store(tmp_path).largest_segments(1) == ["b"]


def test_the_cost_of_a_small_release_does_not_grow_with_the_store(tmp_path):
    def calls(segments):
        store = store_of(tmp_path / str(segments), dict.fromkeys(map(str, range(segments)), 1))
        made = []
        for name in ("get", "put", "list"):
            call = getattr(store.blobs, name)
            setattr(
                store.blobs, name, lambda *a, c=call, **o: made.append(c.__name__) or c(*a, **o)
            )
        store.releases.promote(stage(store, {"0": 2}))
        store.releases.rollback()
        return made

    assert calls(1) == calls(150)


CHANGES = st.dictionaries(st.sampled_from(KEYS), st.booleans(), min_size=1)
STEPS = st.one_of(
    st.tuples(st.sampled_from(["publish", "stage"]), CHANGES),
    st.tuples(st.sampled_from(["promote", "rollback", "prune"]), st.integers(0, 20)),
)


@settings(max_examples=25)
@given(st.lists(STEPS, min_size=6, max_size=14))
def test_no_history_of_commands_changes_a_kept_release(tmp_path_factory, steps):
    path = tmp_path_factory.mktemp("history")
    store, live = store_of(path, {"a": 0}), 1
    expected, deltas = {1: {"a": 0}}, {}

    def note(number, delta):
        deltas[number] = delta
        expected[number] = {k: v for k, v in (expected[live] | delta).items() if v is not None}

    for turn, (step, argument) in enumerate(steps, 1):
        known = states(store)
        if step in ("publish", "stage"):
            added = {key: turn for key, adds in argument.items() if adds}
            number = stage(store, added, retire=argument.keys() - added, stage=step == "stage")
            note(number, dict.fromkeys(argument) | added)
            live = number if step == "publish" else live
        elif step == "prune":
            age(path, days=argument % 3)
            prune(store, keep=argument % 4 + 1)
            assert {n for n in known if known[n] in ("live", "staged")} <= states(store).keys()
        else:
            allowed = ("staged", "inactive") if step == "promote" else ("earlier", "inactive")
            if choices := [n for n in known if known[n] in allowed and n in deltas]:
                chosen = choices[argument % len(choices)]
                if (number := getattr(store.releases, step)(chosen).number) != chosen:
                    note(number, deltas[chosen])
                live = number
        assert prices(store) == expected[live]
    assert all(prices(store, number) == expected[number] for number in states(store))
    assert not check(store).damaged
