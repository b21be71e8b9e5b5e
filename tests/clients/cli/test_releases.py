import json
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from hotset.cli import models, releases
from hotset_store.versioned import FeatureSummary, Figures, InputFile, Reason, Summary
from tests.models import flip_a_byte, model, store_of
from tests.store.versioned.inspection import files, price, stage

FIGURES = Figures(600, 12_500.0, 60, 980.4, 0.048, 0.8)
PENCE = Reason("price_level", "prices are 100 times the live ones")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "our models"


@pytest.fixture
def store(path, tmp_path):
    """Release 1 is published, 2 is trained and live, and 3 is held."""
    store = store_of(path, {"vw/golf": 1})
    (ads := tmp_path / "ads.csv").write_bytes(b"abc")
    features = (FeatureSummary("x\x1b[2J", "number", 1.0, 0.9),)
    with store.draft("train") as draft:
        draft.add("vw/golf", model(2))
        draft.commit(
            Summary((InputFile.of(ads),), "price", features, FIGURES, {"vw/golf": FIGURES})
        )
    stage(store, {"vw/golf": 200}, held=[PENCE])
    return store


@pytest.fixture
def run(store, path):
    def run(*args, expect=0, group=releases):
        arguments = [*map(str, args), "--store", str(path)]
        done = CliRunner().invoke(group.command, arguments, catch_exceptions=False)
        assert done.exit_code == expect, done.output
        if "--json" in args:
            return json.loads(done.stdout)
        return [" ".join(line.split()) for line in done.output.splitlines()]

    return run


def test_a_rollback_does_not_wait_for_polars_or_grpc_to_be_imported():
    script = "import sys, hotset.cli.releases; assert not {'polars', 'grpc'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_list_gives_each_release_s_state(run, path):
    listed = [(r["release"], r["state"], r["command"]) for r in run("list", "--json")]
    assert listed == [(3, "held", "a test"), (2, "live", "train"), (1, "earlier", "publish")]
    assert run("list", "--limit", 1)[-1].startswith("and 1 more")
    flip_a_byte(files(path, "releases")[0])
    assert "release 1 is damaged" in run("list", expect=3)[-1]


def test_show_gives_the_record(run):
    record = run("show", 2, "--json")
    assert (record["target"], record["rows"], record["parent"]) == ("price", 600, 1)
    assert record["files"][0]["sha256"].startswith("ba7816bf8f01cfea")
    assert record["segments"] == {"vw/golf": FIGURES._asdict()}
    lines = run("show", 2)
    assert r"x\x1b[2J number 100.0% 90.0%" in lines
    assert lines[-1] == "vw/golf 600 12,500 60 980 4.8% 80.0%"
    assert f"held because {PENCE.message}" in run("show", 3)


def test_models_show_gives_the_figures_of_the_live_version(run):
    shown = run("show", "vw/golf", "--json", group=models)
    assert (shown["version"], shown["figures"]) == (2, FIGURES._asdict())
    assert [version["release"] for version in shown["versions"]] == [1, 2, 3]
    assert "600 12,500 60 980 4.8% 80.0%" in run("show", "vw/golf", group=models)


def test_the_command_that_is_announced_promotes(run, store, capsys):
    releases.announce(store, store.releases.get(3))
    said = capsys.readouterr().out
    assert PENCE.message in said
    arguments = shlex.split(said.split("hotset releases ")[1])
    assert CliRunner().invoke(releases.command, arguments).output == "release 3 is live\n"
    assert price(store, "vw/golf") == 200
    assert run("rollback") == ["release 2 is live in place of release 3"]
    assert run("rollback", "--to", 1, "--json")["state"] == "live"
    assert "on top of release 1" in run("promote", 3)[0]


def test_a_discarded_release_is_pruned(run):
    assert run("prune", "--json", group=models)["versions"] == 0
    assert run("discard", 3) == ["discarded release 3"]
    assert run("prune", "--json", group=models)["versions"] == 1
