"""A clock that makes a training's budget a number of steps, so that what it learns does not depend on the machine.

As a program, this is `relnav` with a second for each step.
"""

import threading

from relnav.cli.main import main
from relnav_training.networks import fitting


class StepClock(threading.local):
    def __init__(self, step_s):
        self._step_s, self._now_s = step_s, 0.0

    def monotonic(self):
        self._now_s += self._step_s
        return self._now_s


if __name__ == "__main__":
    fitting.time = StepClock(1.0)
    main()
