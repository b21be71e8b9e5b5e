import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")

DATA = os.environ.get("HOTSET_DATA")

# A developer's own settings must not reach the programs under test.
for name in [name for name in os.environ if name.startswith("HOTSET_") and name != "HOTSET_DATA"]:
    del os.environ[name]


@pytest.fixture(scope="session")
def data():
    """The folder of public ads and traces."""
    if not DATA:
        pytest.skip("HOTSET_DATA is not set")
    return Path(DATA)


@pytest.fixture(scope="session")
def hotset():
    """Runs the real command, and checks its exit code and that it printed no traceback."""

    def run(*args, expect=0, env=None, **options):
        done = subprocess.run(
            [sys.executable, "-m", "hotset", *map(str, args)],
            capture_output=True,
            text=True,
            env=os.environ | (env or {}),
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == expect, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def uk_store(data, hotset, tmp_path_factory):
    """Trained on the public UK ads. This takes most of a CPU-minute in each process that asks."""
    store = tmp_path_factory.mktemp("uk") / "store"
    ads = data / "ads" / "uk_train.csv.gz"
    hotset("train", ads, "--segment-by", "make,model", "--target", "price", "--store", store)
    return store
