"""Makes one release in many stores, with `kill -9` after a later write in each.

python -m tests.store.versioned.s3.killing URL prints the stores' locations.
"""

import json
import os
import signal
import sys
import threading
from itertools import count

from hotset_store.versioned.s3.bucket import Bucket
from tests.models import store_of
from tests.store.versioned.inspection import stage


def release_and_die(location, fatal):
    store = store_of(location, {"old": 1, "retired": 5})
    put, writes, turn = Bucket.put, count(), threading.Lock()

    def dying(*args, **options):
        with turn:
            written = put(*args, **options)
            if next(writes) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            return written

    Bucket.put = dying
    stage(store, {"old": 2, "new": 30}, retire=["retired"], stage=False)


def main(url):
    locations = []
    for fatal in count():
        locations.append(f"{url}/{fatal}")
        if not (child := os.fork()):
            release_and_die(locations[-1], fatal)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            print(json.dumps(locations))
            sys.exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
