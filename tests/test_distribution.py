"""The sdist installs without a compiler. `make check-wheel` tests the wheel."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from tests.models import store_of

ROOT = Path(__file__).parents[1]


def run(*arguments, cwd, **variables):
    command = [sys.executable, *map(str, arguments)]
    env = os.environ | variables
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_without_a_compiler_it_installs_and_scores(tmp_path):
    built = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "benchmarks", "dist")
    shutil.copytree(ROOT, tmp_path / "source", ignore=built)
    run("-m", "build", "--sdist", "--no-isolation", "--outdir", ".", "source", cwd=tmp_path)
    (sdist,) = tmp_path.glob("*.tar.gz")
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"
    run("-m", "pip", "install", *offline, "--target", "site", sdist, cwd=tmp_path, CC="false")
    assert not list(tmp_path.glob("site/**/*.so"))

    store_of(tmp_path / "models", {"a": 100}, size=40_000)
    (tmp_path / "in.csv").write_text("key,x\na,1.5\n")
    score = "score", "in.csv", "--store", "models", "--segment-column", "key", "--output", "-"
    # With -S the editable install of the checkout is not on the path, though its libraries are.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    priced = run("-S", "-m", "hotset", *score, cwd=tmp_path, PYTHONPATH=path)
    assert priced.splitlines()[1].startswith("a,1.5,101.5,")
