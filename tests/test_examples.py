"""Runs the quickstart's commands as they are written, then the examples on what they leave."""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

import polars as pl
import pytest

from hotset_store.versioned import open_store
from tests.servers import eventually

ROOT = Path(__file__).parents[1]
QUICKSTART = (ROOT / "docs" / "quickstart.md").read_text()


class Shell:
    """Runs commands in one folder, with this Python's `hotset` and a server on a free port."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "examples").symlink_to(ROOT / "examples")
        self.env = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "HOTSET_LISTEN": "127.0.0.1:0",
            "XDG_STATE_HOME": str(folder),
            "OMP_NUM_THREADS": "1",
        }

    def run(self, script, expect=0):
        command = ["bash", "-ec", script]
        done = subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, text=True
        )
        assert done.returncode == expect, script + done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def background(self, line, pattern):
        """Yields what the command prints to match the pattern's group."""
        log = self.folder / f"{abs(hash(line))}.log"
        with (
            log.open("w") as file,
            subprocess.Popen(
                ["bash", "-c", f"exec {line}"],
                cwd=self.folder,
                env=self.env,
                stdout=file,
                stderr=file,
            ) as process,
        ):
            try:
                eventually(lambda: re.search(pattern, log.read_text()) or process.poll(), 120)
                assert process.poll() is None, log.read_text()
                yield re.search(pattern, log.read_text())[1]
            finally:
                process.kill()


@pytest.fixture(scope="module")
def quickstart(tmp_path_factory):
    """The shell, and each block that has its output shown: what is shown, and what it printed."""
    shell, printed, shown = Shell(tmp_path_factory.mktemp("quickstart")), "", []
    with ExitStack() as running:
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```$", QUICKSTART, re.M | re.S):
            if language == "text":
                shown.append((block, printed))
            elif language == "python":
                printed = shell.run(f"python -c {shlex.quote(block)}")
            elif block.startswith("hotset serve"):
                server = shell.background(block, r"serving .* on (\S+:\d+) ")
                shell.env["HOTSET_SERVER"] = running.enter_context(server)
            else:
                printed = shell.run(block)
        yield shell, shown


def test_the_quickstart_does_what_it_says(quickstart):
    shell, shown = quickstart
    assert shown
    for block, printed in shown:
        # Figures differ a little between machines, and so may the order of lines.
        first_words = [set(re.findall(r"^[A-Za-z]\w+\b(?!/)", t, re.M)) for t in (block, printed)]
        assert first_words[0] <= first_words[1], printed
    assert pl.read_csv(shell.folder / "priced.csv")["prediction"].count() == 1000
    assert "<svg" in (shell.folder / "report.html").read_text()
    assert "memory_limit" in (shell.folder / "hotset.toml").read_text()
    assert open_store(shell.folder / "models").releases.state(1) == "live"


def test_the_valuation_service(quickstart):
    shell, _ = quickstart
    ad = pl.read_csv(shell.folder / "priced.csv").row(0, named=True)
    line = "python examples/valuation_service.py $HOTSET_SERVER 0"
    with shell.background(line, r"(http://\S+)\n") as url:

        def ask(**changes):
            with urlopen(f"{url}?{urlencode(ad | changes)}", timeout=60) as reply:
                return json.load(reply)

        assert eventually(lambda: ask()["release"] == 1)
        assert (ask()["price"], ask()["check"]) == (round(ad["prediction"]), [])
        assert ask(mileage=150_000)["reasons"]["mileage"] < 0
        assert ask(year=3017, fuel="Steam")["check"] == ["fuel", "year"]
        with pytest.raises(HTTPError, match="400") as refused:
            ask(year="new")
        refused.value.close()


def test_the_xgboost_folder(quickstart):
    pytest.importorskip("xgboost")
    shell, _ = quickstart
    usage = (ROOT / "examples" / "xgboost_folder.py").read_text().split('"""')[1]
    shell.run(usage[usage.index("python examples") :])
    priced = pl.read_csv(shell.folder / "xgboost.csv")
    assert (priced["prediction"] / priced["price"] - 1).abs().median() < 0.25


def test_the_nightly_retrain_goes_live_only_if_it_is_as_good(quickstart):
    shell, _ = quickstart
    shell.run("cp -r models nightly")
    ads = pl.read_csv(shell.folder / "ads.csv")
    # Too little for a check to hold it, but worse on recent ads.
    ads.with_columns(pl.col("price") * 1.15).write_csv(shell.folder / "dearer.csv")
    shell.run("(cat new_ads.csv; echo cut,short) > recent.csv")
    script = "examples/nightly_retrain.sh nightly {} recent.csv"
    assert "Release 1 errs less" in shell.run(script.format("dearer.csv"), expect=1)
    assert "release 4 is live" in shell.run(script.format("ads.csv"))
