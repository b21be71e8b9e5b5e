"""What users install works away from the checkout, with a compiler and without."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.models import store_of

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    work = tmp_path_factory.mktemp("sdist")
    built = shutil.ignore_patterns(".*", "*.so", "*.egg-info", "__pycache__", "build", "benchmarks")
    shutil.copytree(ROOT, work / "source", ignore=built)
    build = [sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", work]
    subprocess.run([*build, work / "source"], check=True, capture_output=True)
    (archive,) = work.glob("*.tar.gz")
    return archive


def install(sdist, target, **variables):
    """Build a wheel of the sdist and install it; return a function that runs its command."""
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    options = ["--no-index", "--no-cache-dir", "--target", target]
    subprocess.run(
        [*pip, *options, sdist], check=True, capture_output=True, env=os.environ | variables
    )
    # With -S the editable install of the checkout is not on the path, though its libraries are.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])

    def run(*args):
        done = subprocess.run(
            [sys.executable, "-S", "-m", "hotset", *map(str, args)],
            cwd=target.parent,
            env=os.environ | {"PYTHONPATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_demo_runs_from_an_installed_wheel(sdist, tmp_path):
    report = json.loads(install(sdist, tmp_path / "site")("demo", "--json"))
    stats = report["stats"]
    assert report["models"] >= 200
    assert report["rows"] == 5000
    assert 0.75 < report["coverage"] < 0.85
    assert list(tmp_path.glob("site/hotset_store/packed/_kernel*.so"))
    assert stats["kernel"] != "numpy"
    assert stats["evictions"] > 0
    assert stats["resident_models"] < report["models"] / 2
    assert stats["peak_rss_bytes"] <= stats["memory_limit_bytes"]


def test_without_a_compiler_it_installs_and_scores(sdist, tmp_path):
    hotset = install(sdist, tmp_path / "site", CC="false")
    assert not list(tmp_path.glob("site/**/*.so"))
    store_of(tmp_path / "models", {"a": 100}, size=40_000)
    (tmp_path / "in.csv").write_text("key,x\na,1.5\n")
    priced = hotset(
        "score", "in.csv", "--store", "models", "--segment-column", "key", "--output", "-"
    )
    assert priced.splitlines()[1].startswith("a,1.5,101.5,")
