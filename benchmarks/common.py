"""Timing, and how a result is printed."""

import atexit
import subprocess
import sys
import time

import numpy as np


def timed(items, *programs):
    """For each program, its seconds and its result for each item.

    They take turns in blocks, so that a change in the machine's pace meets them all. Each block starts with an untimed
    call, which compiles and warms the caches.
    """
    seconds, results = ([[] for _ in programs] for _ in range(2))
    for first in range(0, len(items), 10):
        for n, work in enumerate(programs):
            if len(programs) > 1 or not first:
                work(items[first])
            for item in items[first : first + 10]:
                start = time.perf_counter()
                results[n].append(work(item))
                seconds[n].append(time.perf_counter() - start)
    return np.array(seconds), results


def start(*arguments):
    command = [sys.executable, "-m", "relnav", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    atexit.register(process.terminate)
    return process


def spread(values, unit="", scale=1.0):
    low, middle, high = np.quantile(np.multiply(values, scale), [0.1, 0.5, 0.9])
    return f"{middle:.3g}{unit} ({low:.3g} to {high:.3g})"


def report(work, measured, target="", met=None):
    print(f"| {work} | {target} | {measured} | {'' if met is None else 'yes' if met else 'NO'} |", flush=True)


def ms(seconds):
    return f"{1e3 * np.median(seconds):.3g} ms"
