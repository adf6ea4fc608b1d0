"""Timing, and how a result is printed."""

import time

import numpy as np


def timed(work, items):
    """Seconds for each item, after one untimed call that compiles and warms the caches."""
    work(items[0])
    seconds, results = [], []
    for item in items:
        start = time.perf_counter()
        results.append(work(item))
        seconds.append(time.perf_counter() - start)
    return np.array(seconds), results


def spread(values, unit="", scale=1.0):
    low, middle, high = np.quantile(np.multiply(values, scale), [0.1, 0.5, 0.9])
    return f"{middle:.3g}{unit} ({low:.3g} to {high:.3g})"


def report(work, target, measured, met):
    print(f"| {work} | {target} | {measured} | {'yes' if met else 'NO'} |", flush=True)


def ms(seconds):
    return f"{1e3 * np.median(seconds):.3g} ms"
