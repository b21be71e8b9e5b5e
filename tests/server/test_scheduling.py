import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset_server.scheduling import give_way, low_priority_threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are hints to Linux")


def niceness():
    return os.getpriority(os.PRIO_PROCESS, threading.get_native_id())


def test_only_the_thread_that_gives_way_is_lowered():
    own = niceness()
    with ThreadPoolExecutor(1, initializer=give_way) as pool:
        assert pool.submit(niceness).result() == min(own + 10, 19)
    assert niceness() == own


def test_only_the_threads_started_inside_stay_patient():
    with ThreadPoolExecutor(1) as pool:
        with low_priority_threads():
            pool.submit(int).result()
        assert pool.submit(os.sched_getscheduler, 0).result() == os.SCHED_BATCH
    assert os.sched_getscheduler(0) == os.SCHED_OTHER
