"""A fit leaves BLAS as it found it, whichever threads run and whether the limit is the process's or a thread's."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

from panelwise.runtime import threads

OVERLAPPING = """
import threading, numpy
from threadpoolctl import threadpool_info, threadpool_limits
from panelwise.runtime.threads import serial_blas

def count():
    return max(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")

def second():
    with serial_blas:
        has_entered.set(), may_leave.wait()
        print(count())
    print(count() == before)
    with threadpool_limits(1, "blas"):
        print(count())

before, has_entered, may_leave = count(), threading.Event(), threading.Event()
with serial_blas:
    thread = threading.Thread(target=second)
    thread.start(), has_entered.wait()
may_leave.set(), thread.join()
print(count() == before)
"""


def test_overlapping_fits_restore_the_limit_and_leave_it_to_others():
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", OVERLAPPING], env=settings, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "True", "1", "True"], done.stderr


class LikeMkl(threading.local):
    filepath, count = "mkl", 8

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_a_limit_that_is_each_threads_own_is_set_in_every_worker(monkeypatch):
    libraries = SimpleNamespace(lib_controllers=[library := LikeMkl()])
    monkeypatch.setattr(threads, "_blas", lambda: libraries)
    monkeypatch.setenv("PANELWISE_NUM_THREADS", "3")
    with threads.serial_blas:
        seen = list(threads.stream(lambda _: library.get_num_threads(), range(9)))
        assert seen == [1] * 9 and library.get_num_threads() == 1
    assert library.get_num_threads() == 8
