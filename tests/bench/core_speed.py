"""How fast a core is while a benchmark runs. A virtual one slows when its host is busy."""

import statistics
import threading
import time
from collections import defaultdict
from contextlib import contextmanager

_REST_SECONDS = 0.05


def _loop_microseconds():
    """In processor time, so that waiting for a core adds nothing."""
    started, texts = time.thread_time(), {}
    for number in range(1000):
        texts[number % 100] = str(number)
    return (time.thread_time() - started) * 10**6


class CoreSpeed:
    def __init__(self):
        self._samples = []

    @contextmanager
    def sampling(self):
        ended = threading.Event()

        def sample():
            while not ended.wait(_REST_SECONDS):
                self._samples.append((time.time(), _loop_microseconds()))

        threading.Thread(target=sample, daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def describe(self, since=0):
        seconds = defaultdict(list)
        for at, taken in self._samples:
            if at >= since:
                seconds[int(at)].append(taken)
        medians = sorted(map(statistics.median, seconds.values())) or [0]
        return (
            f"a fixed loop took {statistics.median(medians):.0f} µs,"
            f" and {medians[0]:.0f} to {medians[-1]:.0f} in the fastest and slowest second"
        )
