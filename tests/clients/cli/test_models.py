import json

import pytest
from typer.testing import CliRunner

from hotset.cli.models import command
from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint, blank_nodes
from hotset_store.packed.writer import pack
from tests.models import file_of, flip_a_byte, model, store_of
from tests.store.versioned.inspection import head_file


@pytest.fixture
def store(tmp_path):
    store = store_of(tmp_path, {"vw/golf": 1, "škoda/\x1b[2j": 5})
    store.publish("vw/golf", model(2))
    return store


@pytest.fixture
def models(store, tmp_path):
    def run(*args, expect=0):
        done = CliRunner().invoke(
            command, [*args, "--store", str(tmp_path)], catch_exceptions=False
        )
        assert done.exit_code == expect, done.output
        return json.loads(done.stdout) if "--json" in args else done.output

    return run


def test_list_keeps_users_text_from_the_terminal(models):
    lines = models("list").splitlines()
    assert [line.split()[:2] for line in lines[1:3]] == [["vw/golf", "2"], [r"škoda/\x1b[2j", "1"]]
    assert lines[3].startswith("2 models, which would take")


def test_rollback_remove_and_prune(models):
    assert models("rollback", "VW/Golf") == "vw/golf is now at version 1\n"
    assert models("remove", "VW/Golf", "--json") == {"removed": ["vw/golf"]}
    assert "(removed)" in models("show", "vw/golf")
    assert len(models("list", "--json")) == 1
    assert models("rollback", "vw/golf", "--to", "1", "--json")["version"] == 1
    assert models("prune", "--keep", "1", "--dry-run").startswith("would delete 1 version and")
    assert models("prune", "--keep", "1", "--catalog-filter", "sandwiched", "--json")["versions"]
    assert [v["version"] for v in models("show", "vw/golf", "--json")["versions"]] == [1]
    models("prune", "--keep", "0", expect=2)


def test_show_prints_a_line_for_each_feature(models, store):
    inputs = [
        Input("mileage", unit="km"),
        Input("colour", codes={f"shade {n}": n for n in range(9)}),
        Input("make", codes={"vw": 0}, key_part=0),
    ]
    store.publish("*", pack(inputs, Blueprint(1.0, [], blank_nodes(0)), "a test"))
    lines = [" ".join(line.split()) for line in models("show", "*").splitlines()]
    assert "interval no" in lines
    assert lines[-3] == "mileage number km"
    assert lines[-2].endswith('"shade 4", "shade 5" and 3 more')
    assert lines[-1] == "make category part 1 of the segment; callers do not send it"


def test_verify_names_what_is_damaged(models, tmp_path):
    assert models("verify") == "3 whole versions, 0 damaged files\n"
    flip_a_byte(file_of(tmp_path, "vw/golf"))
    report = models("verify", "--json", expect=3)
    assert [(d["segment"], d["version"]) for d in report["damaged"]] == [("vw/golf", 2)]
    flip_a_byte(head_file(tmp_path, "vw/golf"))
    assert "publish the segment again" in models("verify", "vw/golf", expect=1)
    assert '"vw/golf" is damaged' in models("list", expect=3)


def test_mistakes_get_a_message_and_make_no_store(hotset, store, tmp_path):
    assert "no store at" in hotset("models", "prune", "--store", tmp_path / "x", expect=1).stderr
    assert not (tmp_path / "x").exists()
    done = hotset("models", "show", "vw/polo", env={"HOTSET_STORE": str(tmp_path)}, expect=1)
    assert 'has no segment "vw/polo"' in done.stderr
