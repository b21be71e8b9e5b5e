"""Runs one operation on copies of a store, with `kill -9` at a later system call each time.

python -m tests.store.versioned.killing OPERATION STORE OUTPUT
"""

import os
import shutil
import signal
import sys
from itertools import count

import filelock  # noqa: F401  Once, rather than in every child.

from hotset_store.versioned import open_store
from hotset_store.versioned.pruning import prune
from tests.models import model

CHANGES = {"write", "flush", "replace", "link", "unlink", "mkdir"}
NEW = [("old", model(3)), ("new", model(30))]
OPERATIONS = {
    "publish": lambda path: open_store(path, create=True).publish_many(NEW),
    "promote": lambda path: open_store(path).releases.promote(4),
    "prune": lambda path: prune(open_store(path), keep=1),
}


def die_at(fatal):
    calls = count()

    def watch(frame, event, function):
        if event == "c_return" and function.__name__ in CHANGES and next(calls) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(watch)


def main(operation, store, output):
    os.fsync = lambda descriptor: None
    for fatal in count():
        copy = shutil.copytree(store, f"{output}/{fatal:03d}")
        if not (child := os.fork()):
            die_at(fatal)
            OPERATIONS[operation](copy)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
