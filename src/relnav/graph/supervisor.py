"""Running the graph without `ros2 launch`: a process a node, on a DDS domain of its own, and none left behind."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from relnav.graph.description import NodeSpec
from relnav.graph.middleware import environment
from relnav.graph.process import STOP_SIGNALS
from relnav_io.errors import InputError
from relnav_io.files import write_yaml

_DOMAINS = range(101, 69, -1)
_GRACE_S, _RECORDER_GRACE_S = 5.0, 120.0


class NodeDied(RuntimeError):
    pass


@contextmanager
def own_domain() -> Iterator[int]:
    """ROS_DOMAIN_ID if it is set, else a free one.

    The claim is a name in the kernel, which goes when the process does.
    """
    asked = os.environ.get("ROS_DOMAIN_ID", "")
    if asked and not (asked.isdecimal() and int(asked) <= 232):
        raise InputError(f"ROS_DOMAIN_ID is {asked!r}; it must be a number from 0 to 232")
    with socket.socket(socket.AF_UNIX) as claim:
        for domain in [int(asked)] if asked else _DOMAINS:
            try:
                claim.bind(f"\0relnav-domain-{domain}")
            except OSError:
                continue
            yield domain
            return
    raise InputError(f"another relnav run is using ROS_DOMAIN_ID={domain}; unset it, or choose another")


def start(node: NodeSpec, folder: Path, variables: dict[str, str]) -> "subprocess.Popen[bytes]":
    """In a process group of its own, so that Ctrl-C reaches only the supervisor, which stops the nodes in order."""
    parameters = folder / f"{node.name}.yaml"
    write_yaml(parameters, {"/**": {"ros__parameters": node.parameters}})
    remaps = [word for old, new in node.remappings for word in ("-r", f"{old}:={new}")]
    command = [
        sys.executable,
        *node.arguments,
        "--ros-args",
        "--disable-external-lib-logs",
        "--params-file",
        str(parameters),
        *remaps,
    ]
    variables = {**os.environ, **environment(node.name, local=True), **variables}
    return subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL, start_new_session=True)


def stop(processes: Sequence["subprocess.Popen[bytes]"], grace_s: float) -> None:
    deadline = time.monotonic() + grace_s
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def supervise(nodes: Sequence[NodeSpec], domain: int) -> int:
    """Run until the first node ends. Returns the number of the signal that stopped the run, or zero."""
    received: list[int] = []
    ended: list[str] = []
    handlers = [signal.signal(number, lambda got, _: received.append(got)) for number in STOP_SIGNALS]
    processes: dict[str, subprocess.Popen[bytes]] = {}
    with tempfile.TemporaryDirectory(prefix="relnav-") as folder:
        try:
            for node in nodes:
                processes[node.name] = start(node, Path(folder), {"ROS_DOMAIN_ID": str(domain)})
            while not (ended or received):
                time.sleep(0.1)
                ended = [name for name, process in processes.items() if process.poll() is not None]
        finally:
            running = list(processes.values())
            stop(running[:-1], _GRACE_S)
            stop(running[-1:], _RECORDER_GRACE_S)
            for number, handler in zip(STOP_SIGNALS, handlers, strict=True):
                signal.signal(number, handler)
    if received:
        return received[0]
    for name in (*ended, nodes[-1].name):
        status = processes[name].returncode
        if status or (name in ended and name != nodes[0].name):
            how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"ended with status {status}"
            raise NodeDied(f"the {name} node {how}")
    return 0
