from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relnav_io.files import in_natural_order
from relnav_io.frame_times import frame_times

NOON_S = 1_774_008_000
"""2026-03-20 at 12:00 UTC."""
MILLISECONDS = [0, 250, 500, 1250, 1500, 2000]
STAMPS = {
    "ns": lambda s, ms: f"{NOON_S + s}{ms:03}000000",
    "us": lambda s, ms: f"cam0_{NOON_S + s}{ms:03}000",
    "ms": lambda s, ms: f"frame-{NOON_S + s}{ms:03}_left",
    "s": lambda s, ms: f"{NOON_S + s}.{ms:03}000",
    "s as Python prints them": lambda s, ms: f"{NOON_S + s + ms / 1000}",
    "after a count": lambda s, ms: f"{4 * s + ms // 250:04}_{NOON_S + s}.{ms:03}",
    "s and ns": lambda s, ms: f"{NOON_S + s}_{ms * 10**6:09}",
    "s and ns, not padded": lambda s, ms: f"{NOON_S + s}-{ms * 10**6}",
    "a date": lambda s, ms: f"2026-03-20_12-00-{s:02}.{ms:03}",
    "a phone's date": lambda s, ms: f"IMG_20260320_1200{s:02}_{ms:03}",
    "a date with no marks": lambda s, ms: f"202603201200{s:02}{ms:03}",
}


def times_of(names, rate_hz=2.0):
    return frame_times(in_natural_order(Path(f"{name}.png") for name in names), rate_hz, "camera.rate_hz")


@pytest.mark.parametrize("name", STAMPS.values(), ids=STAMPS)
def test_names_that_are_stamps_give_the_times_whatever_the_rate(name):
    names = [name(*divmod(ms, 1000)) for ms in MILLISECONDS]
    times = times_of(names)
    assert [file.stem for file in times.files] == names
    assert times.times_ns == [NOON_S * 10**9 + ms * 10**6 for ms in MILLISECONDS]
    assert not times.notes


@pytest.mark.parametrize(
    ("names", "seconds", "note"),
    [
        ([f"t{ms / 1000}" for ms in MILLISECONDS], [0, 0.25, 0.5, 1.25, 1.5, 2], ""),
        ([f"{ms}ms" for ms in MILLISECONDS], [0, 0.25, 0.5, 1.25, 1.5, 2], ""),
        ([ms * 10**6 for ms in MILLISECONDS], [0, 0.25, 0.5, 1.25, 1.5, 2], "nanoseconds"),
        ([ms + 70_000 for ms in MILLISECONDS], [0, 0.5, 1, 2.5, 3, 4], "their step of 250 is taken as 0.5 s"),
        (["frame9", "frame10", "frame11"], [0, 0.5, 1], ""),
        (["cam1.001", "cam1.002", "cam1.004"], [0, 0.5, 1.5], "lacks 1 of its frames"),
        (["a_05", "a_10", "a_15", "a_30", "a_35"], [0, 0.5, 1, 2.5, 3], "lacks 2 of its frames"),
        ([f"20260320_120000_{n:03}" for n in (1, 2, 3, 5)], [0, 0.5, 1, 2], "lacks 1 of its frames"),
        ([f"{NOON_S + n // 2}_{n:03}" for n in range(4)], [0, 0.5, 1, 1.5], ""),
        (["1", "2", "4", "mask"], [0, 0.5, 1.5], "left out, as named unlike the rest: mask.png"),
        (["img3", "img40", "img41x"], [0, 0.5], "img41x.png"),
        (["img3", "img40", "img700", "img950", "img955"], [0, 0.5, 1, 1.5, 2], "in order of name, 2 a second"),
        (["left1", "right1", "left2", "right2"], [0, 0.5, 1, 1.5], "in order of name"),
        (["photo"], [0], ""),
    ],
)
def test_other_names_are_times_from_the_start_or_a_count_with_its_gaps(names, seconds, note):
    times = times_of(names)
    assert [ns / 1e9 for ns in times.times_ns] == seconds
    assert note in "".join(times.notes)
    assert bool(note) == bool(times.notes)


@given(st.sets(st.text("0129._-ms", min_size=1, max_size=25).map("f{}".format), min_size=1, max_size=6))
def test_any_names_give_times_in_order(names):
    times = times_of(names)
    assert times.times_ns == sorted(times.times_ns)
    assert len(times.times_ns) == len(set(times.files)) > len(names) / 2
