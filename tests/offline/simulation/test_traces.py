import pytest

from hotset_core.errors import HotsetError
from hotset_offline.simulation.replay import replay
from hotset_offline.simulation.traces import group_files, read_traffic
from hotset_server.engine.recorder import TraceRecorder
from tests.models import store_of


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return read_traffic([str(tmp_path / "t.csv")], **options)

    return read


def keys(traffic):
    return [traffic.trace.names[key] for key in traffic.trace.keys]


def test_a_key_column_is_enough(read):
    traffic = read("Key,other\nVW/Golf,1\n vw/golf ,2\nNA,3\n007,4\n7,5\n")
    assert keys(traffic) == ["vw/golf", "vw/golf", "na", "007", "7"]
    assert {traffic.has_times, traffic.has_sizes, traffic.has_costs} == {False}
    assert set(traffic.trace.sizes) == set(traffic.trace.costs) == {1}


def test_a_recorded_trace_is_read_with_its_rotated_parts(tmp_path):
    sent = [f"{key}{n}" for n in range(40) for key in ("=a", "n/a", 'b,"\n', "'", "é/\x00")]
    recorder = TraceRecorder(tmp_path / "t.csv", max_bytes=700, keep=50)
    for size, key in enumerate(sent):
        recorder.record(key, size, 0.000125)
    recorder.close()
    parts = [str(part) for part in tmp_path.iterdir()]
    assert len(parts) > 11
    for given in ([str(tmp_path / "t.csv")], [str(tmp_path)], parts):
        (files,) = group_files(given).values()
        traffic = read_traffic(files)
        assert keys(traffic) == sent
        assert traffic.trace.sizes.tolist() == list(range(len(sent)))
        assert set(traffic.trace.costs) == {0.000125}


def test_a_folder_is_a_trace_for_each_table(tmp_path):
    for name in ("b.csv", "a.csv.gz", "README.md", ".hidden.csv"):
        (tmp_path / name).touch()
    assert list(group_files([str(tmp_path)])) == [f"{tmp_path}/a.csv.gz", f"{tmp_path}/b.csv"]


def test_rows_are_put_in_order_of_time(read):
    traffic = read(
        "time,key\n2024-01-01 10:00:01,c\n2024-01-01T11:00:00+02:00,a\n2024-01-01T10:00:00Z,b\n"
    )
    assert keys(traffic) == ["a", "b", "c"]
    assert traffic.trace.times.tolist() == [1704099600, 1704103200, 1704103201]
    assert "sorted" in traffic.notes[0]


def test_times_that_cannot_be_read_are_not_guessed(read):
    traffic = read("time,key\n02/01/2024,b\n01/02/2024,a\n")
    assert (keys(traffic), traffic.has_times) == (["b", "a"], False)
    assert "file's order" in traffic.notes[0]


def test_counts_are_spread_over_their_bucket(read):
    traffic = read("time,key,count\n0,a,20\n0,b,20\n0,c,0\n3600,a,1\n")
    assert sorted(keys(traffic)) == ["a"] * 21 + ["b"] * 20
    assert set(keys(traffic)[:20]) == {"a", "b"}
    assert (traffic.trace.times // 3600).tolist() == [0] * 40 + [1]


def test_sizes_and_costs_may_have_units(read):
    trace = read("key,size,cost\na,2 MiB,5 ms\n").trace
    assert (trace.sizes[0], trace.costs[0]) == (2 * 2**20, 0.005)


def test_rows_without_a_key_are_reported(read):
    traffic = read("key,size\na,1\n,2\nb,3\n")
    assert keys(traffic) == ["a", "b"]
    assert "no key (1, the first at" in traffic.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("make,price\nvw,1\n", "needs --segment-by"),
        ("key,size\n", "holds no requests"),
        ("key,size\na,1\nb,-1\n", 'row 3: size is "-1"'),
        ("key,size\na,1\nb,\n", 'row 3: size is ""'),
        ("key,cost\na,1\nb,slow\n", 'row 3: cost is "slow"'),
        ("key,count\na,1.5\n", "whole number"),
        ("key,count\na,99999999999\n", "past the limit"),
        ("time,key,size,cost,hotset_trace_v2\n1,a,1,1,\n", "upgrade Hotset"),
    ],
)
def test_bad_traces_are_refused(read, text, message):
    with pytest.raises(HotsetError, match=message):
        read(text)


def test_ads_may_be_segmented_by_the_words_of_a_title(read):
    traffic = read("Name,price\nVW Golf GTI,1\nKia Rio,2\n", segment_by=["name:1", "name:2"])
    assert keys(traffic) == ["vw/golf", "kia/rio"]


def test_a_guessed_encoding_is_reported(tmp_path):
    (tmp_path / "t.csv").write_text("key\ncitroën/c3\n", "cp1252")
    assert "--encoding" in read_traffic([str(tmp_path / "t.csv")]).notes[0]


def test_ads_are_resolved_as_a_server_would(read, tmp_path):
    store = store_of(tmp_path / "store", {"vw/golf": 1, "vw": 2}, size=50_000)
    store.set_segment_by(["make", "model"])
    traffic = read("make,model,size\nVW,Golf,big\nVW,Up,small\nFord,Ka,small\nvw,,\n", models=store)
    assert keys(traffic) == ["vw/golf", "vw", "vw"]
    model = store.load(store.current("vw/golf"))
    assert set(traffic.trace.sizes) == {model.nbytes}
    assert traffic.trace.model_bytes == 2 * model.nbytes + model.shared.nbytes
    enough = model.nbytes + model.shared.nbytes
    assert [replay(traffic.trace, "lru", budget).misses for budget in (enough - 1, enough)] == [
        3,
        2,
    ]
    alone = read("make,model\nvw,golf\n", models=store).trace
    assert (alone.sizes.tolist(), alone.shared_bytes) == ([enough], 0)
    assert (traffic.trace.costs > 0).all()
    assert "no model answers (1," in traffic.notes[0]
