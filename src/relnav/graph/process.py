"""A node's process: `python -m relnav.graph.process NAME --ros-args ...`, or the executable `relnav_NAME`."""

import ctypes
import gc
import os
import signal
import sys
import threading
from pathlib import Path

_PR_SET_PDEATHSIG = 1
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main(name: str | None = None) -> None:
    name = name or Path(sys.argv[0]).name.removeprefix("relnav_")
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

    import cv2

    from relnav.graph.factory import run_node
    from relnav_io.errors import InputError
    from relnav_ros.source import Stalled

    cv2.setNumThreads(1)
    try:
        run_node(name, stop)
    except (InputError, Stalled, OSError) as error:
        print(f"relnav {name}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        for number in STOP_SIGNALS:  # Python drops our handlers as it exits, and a late signal would pass for a crash
            signal.signal(number, signal.SIG_IGN)


if __name__ == "__main__":
    main(sys.argv[1])
