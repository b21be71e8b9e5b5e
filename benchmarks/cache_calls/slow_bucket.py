"""A local store served as an S3 bucket by moto, on loopback, with a delay on each request."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client

LOCATION = "s3://models/store"
DELAY_SECONDS = 0.02


@contextmanager
def slow_bucket(store: Path) -> Iterator[dict[str, str]]:
    """Yields the variables that point a server at it, with a disk cache too small for a model."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    moto = create_backend_app("s3")
    uploader = Client(moto)
    uploader.put("/models")
    for file in filter(Path.is_file, store.rglob("*")):
        path = f"/models/store/{file.relative_to(store).as_posix()}"
        uploader.put(path, data=file.read_bytes(), headers={"x-amz-acl": "public-read"})

    def delayed(*request: Any) -> Any:
        time.sleep(DELAY_SECONDS)
        return moto(*request)

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    service = make_server("127.0.0.1", 0, delayed, threaded=True)
    threading.Thread(target=service.serve_forever, daemon=True).start()
    try:
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{service.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "HOTSET_DISK_CACHE_SIZE": "0",
        }
    finally:
        service.shutdown()
