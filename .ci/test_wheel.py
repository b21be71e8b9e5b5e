"""The wheel in dist/ is whole, and works with nothing beside it but its declared dependencies.

`make check-wheel` runs this. CONSTRAINTS names the file of versions to install.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import time
import tomllib
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.error import HTTPError
from zipfile import ZipFile

import pytest

from tests.released_surface import DEMO_KEYS, key_paths, missing

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SOURCE_ROOTS = PROJECT["tool"]["setuptools"]["packages"]["find"]["where"]
LOOPBACK = "127.0.0.1:0"

WRITE_INPUTS = """
import joblib, lightgbm, numpy
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

x = numpy.arange(100.0).reshape(-1, 1)
y = 2 * x[:, 0]
joblib.dump(Ridge().fit(x, y), "mine/linear.joblib")
joblib.dump(KNeighborsRegressor(1).fit(x, y), "mine/nearest.joblib")
lightgbm.train({"verbose": -1}, lightgbm.Dataset(x, y), 5).save_model("mine/trees.txt")
"""


class Installation:
    """A virtual environment and a working folder. None of our own variables reach its programs."""

    def __init__(self, venv, folder):
        self.folder = folder
        self.bin = venv / "bin"
        self.variables = {"PATH": f"{self.bin}:{os.defpath}", "HOME": str(folder)}

    def run(self, *command):
        done = subprocess.run(
            command, cwd=self.folder, env=self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def hotset(self, arguments):
        return self.run("hotset", *arguments.split())

    @contextmanager
    def serving(self, command, variables=None):
        """Yields a server's gRPC address and URL, then checks that SIGTERM stops it cleanly."""
        log = self.folder / "server.log"
        with log.open("w") as file:
            server = subprocess.Popen(
                command, cwd=self.folder, env=self.variables | (variables or {}), stderr=file
            )
        try:
            while not (address := re.search(r"serving .* on (\S+:\d+) ", log.read_text())):
                assert server.poll() is None, log.read_text()
                time.sleep(0.05)
            yield address[1], re.search(r"http://[\d.:]+", log.read_text())[0]
            server.terminate()
            assert server.wait(60) == 0, log.read_text()
        finally:
            server.kill()
            server.wait()


def fetch(url, body=None):
    """Raises unless the reply's status is a success."""
    data = None if body is None else json.dumps(body).encode()
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxy.open(url, data, timeout=60) as reply:
        return reply.read().decode()


def wait_until_ready(url):
    """A server that has saved state answers 503 while it warms."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(HTTPError):
            return fetch(f"{url}/v2/health/ready")
        time.sleep(0.05)
    return fetch(f"{url}/v2/health/ready")


def final_docker_stage():
    """The image's command and variables."""
    stage = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").rpartition("\nFROM ")[2]
    entrypoint, arguments = (
        json.loads(re.search(rf"^{name} (.*)", stage, re.MULTILINE)[1])
        for name in ("ENTRYPOINT", "CMD")
    )
    pairs = shlex.split(" ".join(re.findall(r"^ENV (.*)", stage, re.MULTILINE)))
    return entrypoint + arguments, dict(pair.split("=", 1) for pair in pairs)


@pytest.fixture(scope="module")
def wheel():
    (path,) = ROOT.glob("dist/*.whl")
    return path


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    venv = tmp_path_factory.mktemp("venv")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", venv]
    constraints = ROOT / os.environ.get("CONSTRAINTS", "constraints.txt")
    # With --no-build, a dependency that would need a compiler is an error.
    subprocess.run([*install, "--no-build", "--constraint", constraints, wheel], check=True)
    return Installation(venv, tmp_path_factory.mktemp("work"))


@pytest.fixture(scope="module")
def trained(installed):
    """Makes ads.csv and the store `models`. A vw/golf costs 20,000 less a tenth of its mileage."""
    cars = {"vw,golf": 20_000, "vw,polo": 15_000, "audi,a3": 25_000}
    rows = [
        f"{car},{mileage},{new - mileage // 10}"
        for mileage in range(0, 100_000, 250)
        for car, new in cars.items()
    ]
    (installed.folder / "ads.csv").write_text("\n".join(["make,model,mileage,price", *rows]))
    installed.hotset("train ads.csv --segment-by make,model --target price --store models")


def assert_serves_trained_models(installed, address, url):
    expected = pytest.approx(15_000, rel=0.05)
    row = {"segment": "vw/golf", "features": {"mileage": 50_000}}
    assert json.loads(fetch(f"{url}/v1/predict", row))["prediction"] == expected
    tensor = {"name": "mileage", "datatype": "FP64", "shape": [1], "data": [50_000]}
    reply = json.loads(fetch(f"{url}/v2/models/vw%2Fgolf/infer", {"inputs": [tensor]}))
    assert reply["outputs"][0]["data"] == [expected]

    fetch(f"{url}/v2/health/live")
    wait_until_ready(url)
    assert "hotset_" in fetch(f"{url}/metrics")
    page = fetch(f"{url}/")
    assert re.search(r"<style>[^<]", page)
    assert re.search(r"<script>[^<]", page)
    assert json.loads(fetch(f"{url}/status.json"))

    installed.hotset(f"score ads.csv --server {address} --output priced.csv")
    priced = installed.folder / "priced.csv"
    assert len(priced.read_text().splitlines()) == 1201
    priced.unlink()


def test_it_holds_every_tracked_source_file_and_no_other(wheel):
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard", *SOURCE_ROOTS]
    paths = subprocess.check_output(listing, cwd=ROOT, text=True).splitlines()
    # A file directly in a source root, such as protos/generate.sh, belongs to no package.
    sources = {path.split("/", 1)[1] for path in paths if path.count("/") > 1}
    # Each folder of C is one extension, named after its file that starts with an underscore.
    extensions = {path[:-1] + "abi3.so" for path in sources if re.search(r"/_\w+\.c$", path)}
    assert len(extensions) == len({Path(path).parent for path in sources if path.endswith(".c")})
    with ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if not re.search(r"/$|\.dist-info/", name)}
    assert names == sources | extensions


def test_it_needs_no_compiler_and_suits_every_later_python(wheel):
    assert re.search(r"-cp311-abi3-manylinux", wheel.name)


def test_the_checkout_is_out_of_reach(installed):
    path = installed.run("python", "-c", "import hotset; print(hotset.__file__)")
    assert Path(path.strip()).is_relative_to(installed.bin.parent)


def test_every_command_loads(installed):
    listing = installed.hotset("--help").partition("Commands:")[2]
    commands = re.findall(r"^  (\w+)", listing, re.MULTILINE)
    assert "serve" in commands
    for command in commands:
        installed.hotset(f"{command} --help")


def test_demo(installed):
    report = json.loads(installed.hotset("demo --json"))
    stats = report["stats"]
    assert not missing(DEMO_KEYS, key_paths(report))
    assert report["models"] >= 200
    assert report["rows"] == 5000
    assert 0.75 < report["coverage"] < 0.85
    assert stats["kernel"] != "numpy"
    assert stats["evictions"] > 0
    assert stats["resident_models"] < report["models"] / 2
    assert stats["peak_rss_bytes"] <= stats["memory_limit_bytes"]


def test_import(installed):
    (installed.folder / "mine").mkdir()
    installed.run("python", "-c", WRITE_INPUTS)
    report = json.loads(installed.hotset("import mine --store imported --json"))
    assert (report["packed"], report["joblib"]) == (2, 1)
    command = ["hotset", "serve", "--store", "imported", "--listen", LOOPBACK, "--http", LOOPBACK]
    with installed.serving(command) as (_, url):
        for segment in "linear", "nearest":
            reply = fetch(f"{url}/v1/predict", {"segment": segment, "features": {"f0": 50}})
            assert json.loads(reply)["prediction"] == pytest.approx(100, abs=0.1)


def test_train_and_serve(installed, trained):
    command = ["hotset", "serve", "--store", "models", "--listen", LOOPBACK, "--http", LOOPBACK]
    with installed.serving(command) as (address, url):
        assert_serves_trained_models(installed, address, url)


def test_tune(installed, trained):
    installed.hotset("tune ads.csv --store models --report tune.html --write-config tuned.toml")
    assert "<svg" in (installed.folder / "tune.html").read_text()
    assert "memory_limit" in tomllib.loads((installed.folder / "tuned.toml").read_text())


def test_the_dockerfiles_command_and_variables(installed, trained):
    command, variables = final_docker_stage()
    assert variables.pop("PATH").startswith("/opt/hotset/bin:")
    for name, value in variables.items():
        if value.startswith("/"):  # The working folder stands for the image's root.
            variables[name] = f"{installed.folder}{value}"
        elif re.fullmatch(r"\S+:\d+", value):
            variables[name] = LOOPBACK
    with installed.serving(command, variables) as (address, url):
        assert_serves_trained_models(installed, address, url)
    log = (installed.folder / "server.log").read_text()
    assert all(json.loads(line) for line in log.splitlines())
    assert any(path.is_file() for path in Path(variables["XDG_STATE_HOME"]).rglob("*"))


def test_the_docker_context_has_every_source_root():
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    assert {f"!{root}" for root in SOURCE_ROOTS} <= set(allowed)
