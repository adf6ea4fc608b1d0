"""A node's process: `python -m relnav.graph.process NAME --ros-args ...`, or the executable `relnav_NAME`."""

import argparse
import ctypes
import gc
import logging
import os
import signal
import sys
import threading
from pathlib import Path

from relnav.graph.middleware import require_ros
from relnav_io.errors import InputError
from relnav_io.outputs import print_any_name

_PR_SET_PDEATHSIG = 1
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_NAVIGATION_HELP = """\
Its parameters are the scenario's settings, which docs/settings.md lists:
  %(prog)s --ros-args --params-file navigation.yaml -p target:=craft.yaml -r __ns:=/chaser_1
To start all the navigation nodes from a scenario:
  ros2 launch relnav navigation.launch.py scenario:=FILE"""
_BRIDGE_HELP = """\
Its parameters are scenario and speed, and it waits for the rest of the graph:
  %(prog)s --ros-args -p scenario:=demo -p speed:=max
To start the whole graph:
  relnav run demo --out DIR"""


def _check_arguments(name: str, words: list[str]) -> None:
    """Answer `--help`, and refuse what stands outside `--ros-args ... --`, since ROS would pass over it in silence."""
    parser = argparse.ArgumentParser(
        f"relnav_{name}",
        usage="%(prog)s [--ros-args [--params-file FILE] [-p NAME:=VALUE] [-r FROM:=TO] ...]",
        description=f"The {name} node of relnav, a ROS 2 node.",
        epilog=_BRIDGE_HELP if name == "sim_bridge" else _NAVIGATION_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if {"-h", "--help"} & set(words):
        parser.parse_args(["--help"])
    for_ros = False
    for word in words:
        if word in ("--ros-args", "--"):
            for_ros = word == "--ros-args"
        elif not for_ros:
            parser.exit(2, f"{parser.prog}: {word}: unknown argument; give a setting as --ros-args -p NAME:=VALUE\n")


def _run(name: str, stop: threading.Event) -> None:
    require_ros()
    import cv2

    from relnav.graph.factory import run_node
    from relnav_ros.source import Stalled

    cv2.setNumThreads(1)
    try:
        run_node(name, stop)
    except Stalled as error:
        sys.exit(f"relnav {name}: {error}")


def main(name: str | None = None) -> None:
    words = sys.argv[2:] if name else sys.argv[1:]
    name = name or Path(sys.argv[0]).name.removeprefix("relnav_")
    _check_arguments(name, words)
    # Before the slow imports, and for good: a second Ctrl-C must not interrupt the clean-up of the first.
    stop = threading.Event()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    if sys.platform == "linux" and (parent := os.environ.get("RELNAV_PARENT")):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != int(parent):
            return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads spin
    gc.disable()  # until the node runs: starting makes many objects and no garbage
    print_any_name()
    logging.basicConfig(format=f"relnav {name}: %(message)s")
    try:
        _run(name, stop)
    except (InputError, OSError) as error:
        print(f"relnav {name}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        for number in STOP_SIGNALS:  # Python drops our handlers as it exits, and a late signal would pass for a crash
            signal.signal(number, signal.SIG_IGN)


if __name__ == "__main__":
    main(sys.argv[1])
