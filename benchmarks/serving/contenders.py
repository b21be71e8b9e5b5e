"""Starts each server on loopback, waits for its first answer, and ends it."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from benchmarks.serving import driver, fleet

_MLSERVER = Path(os.environ.get("MLSERVER_VENV", "benchmarks/work/mlserver")).resolve()
# Its workers do not start under a later uvloop.
_MLSERVER_PACKAGES = ("mlserver==1.7.1", "mlserver-lightgbm==1.7.1", "uvloop==0.21.0")
_START_SECONDS = 120
_PACKAGE_FOLDERS = ("clients", "offline", "server", "model_store", "protos", "core")


@dataclass(frozen=True)
class Running:
    address: str
    process: psutil.Process
    ready_seconds: float
    """From starting the process to its first prediction."""
    http: str = ""

    def memory(self) -> int:
        family = [self.process, *self.process.children(recursive=True)]
        return sum(process.memory_info().rss for process in family)


@contextmanager
def hotset(store: Path, *flags: str, http: bool = True, **variables: str) -> Iterator[Running]:
    """With the default policy and, unless told otherwise, metrics served over HTTP."""
    address, web = _free_address(), _free_address() if http else ""
    command = [sys.executable, "-m", "hotset", "serve", "--store", str(store), "--listen", address]
    command += ["--config", os.devnull, *flags, *(["--http", web] if http else [])]
    probe = fleet.predict_request(0, 0)
    with _running(command, address, fleet.PREDICT, probe, variables) as running:
        yield replace(running, http=web)


@contextmanager
def baseline(checkout: Path | None, *, http: bool = True) -> Iterator[Running]:
    """Another version of Hotset, built in its checkout; or else this one on grpcio."""
    variables = {"HOTSET_TRANSPORT": "grpcio"}
    if checkout:
        variables = {"PYTHONPATH": os.pathsep.join(str(checkout / f) for f in _PACKAGE_FOLDERS)}
    with tempfile.TemporaryDirectory() as folder:
        store, models = Path(folder, "store"), fleet.joblib_folder(1)
        command = [sys.executable, "-m", "hotset", "import", models, "--store", store]
        subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
        with hotset(store, http=http, **variables) as running:
            yield running


def empty_handler() -> AbstractContextManager[Running]:
    return _peer()


def joblib_server(folder: Path, models_kept: int, threads: int) -> AbstractContextManager[Running]:
    """With no threads, it loads and predicts on an event loop."""
    return _peer(str(folder), str(models_kept), str(threads))


@contextmanager
def mlserver(workers: int, batch: int, *, metrics: bool = False) -> Iterator[Running]:
    if not (_MLSERVER / "bin/mlserver").exists():
        subprocess.run([sys.executable, "-m", "venv", _MLSERVER], check=True)
        subprocess.run([_MLSERVER / "bin/pip", "install", "-q", *_MLSERVER_PACKAGES], check=True)
    address, web = _free_address(), _free_address()
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "host": "127.0.0.1",
            "grpc_port": _port(address),
            "http_port": _port(web),
            "metrics_endpoint": "/metrics" if metrics else None,
            "metrics_port": _port(_free_address()),
            "debug": False,
            "parallel_workers": workers,
            "metrics_dir": f"{folder}/metrics",
            "environments_dir": f"{folder}/environments",
        }
        model = {
            "name": "m0",
            "implementation": "mlserver_lightgbm.LightGBMModel",
            "parameters": {"uri": "model.bst"},
            "max_batch_size": batch,
            "max_batch_time": 0.002 if batch else 0,
        }
        Path(folder, "settings.json").write_text(json.dumps(settings))
        Path(folder, "model-settings.json").write_text(json.dumps(model))
        fleet.estimator(0).booster_.save_model(Path(folder, "model.bst"))
        command = [str(_MLSERVER / "bin/mlserver"), "start", folder]
        with _running(
            command, address, fleet.MODEL_INFER, fleet.infer_request(0, 0), {}
        ) as running:
            yield replace(running, http=web)


def _peer(*arguments: str) -> AbstractContextManager[Running]:
    address = _free_address()
    command = [sys.executable, "-m", "benchmarks.serving.peers", address, *arguments]
    return _running(command, address, fleet.PREDICT, fleet.predict_request(0, 0), {})


@contextmanager
def _running(
    command: Sequence[str], address: str, path: str, probe: bytes, extra: Mapping[str, str]
) -> Iterator[Running]:
    variables = os.environ | {"OMP_NUM_THREADS": "1", "HOTSET_SAVE_STATE": "false", **extra}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        child = subprocess.Popen(command, env=variables, stdout=log, stderr=log, process_group=0)
        try:
            while not _answers(address, path, probe):
                if child.poll() is not None or time.perf_counter() - start > _START_SECONDS:
                    log.seek(0)
                    raise RuntimeError(f"{command} did not start:\n{log.read()}")
                time.sleep(0.01)
            yield Running(address, psutil.Process(child.pid), time.perf_counter() - start)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()


def _answers(address: str, path: str, probe: bytes) -> bool:
    with suppress(OSError, RuntimeError):
        return bool(driver.unary(address, path, [probe], callers=1, seconds=0).latencies)
    return False


def _free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _port(address: str) -> int:
    return int(address.rpartition(":")[2])
