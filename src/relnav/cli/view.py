"""`relnav view`, and the same beside a graph that `run` or `replay` starts."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from relnav_io.errors import InputError

if TYPE_CHECKING:
    from relnav_analysis.view.address import Address

PORT = "8080"
Listen = Annotated[str, typer.Option(metavar="[HOST:]PORT", help="Of the live view. Without a host, loopback.")]
View = Annotated[bool, typer.Option("--view", help="Show the run live in a browser.")]
_GRACE_S = 3.0


def view(
    listen: Listen = PORT,
    namespace: Annotated[str, typer.Option(metavar="NAME", help="Of the graph's nodes.")] = "",
) -> None:
    """Show a running graph in a browser, until Ctrl-C."""
    from relnav.graph.middleware import environment, require_ros
    from relnav_analysis.view.address import usable_address

    require_ros()
    address = usable_address(listen)
    dds = environment("view", local=False)
    os.environ.update({name: value for name, value in dds.items() if name != "RELNAV_PARENT"})
    _serve(address, namespace)


def _serve(address: "Address", namespace: str) -> None:
    import rclpy
    from rclpy.exceptions import InvalidNamespaceException
    from rclpy.signals import SignalHandlerOptions

    from relnav_analysis.view.node import ViewNode
    from relnav_analysis.view.server import Server
    from relnav_ros.node import NO_LOG_FILE, Node

    rclpy.init(args=NO_LOG_FILE, signal_handler_options=SignalHandlerOptions.NO)
    try:
        ros = rclpy.create_node(f"view_{os.getpid()}", namespace=namespace, start_parameter_services=False)
    except InvalidNamespaceException:
        raise InputError(f"--namespace {namespace}: is no ROS namespace; write it like /chaser_1") from None
    node, server = Node(ros, threading.Event()), Server(address)
    if parent := os.environ.get("RELNAV_PARENT"):  # so that a killed run leaves no view behind
        node.every(1.0, lambda: None if os.getppid() == int(parent) else node.stop.set())
    try:
        shown = ViewNode(node, server)
        print(f"Live view: http://{address}", file=sys.stderr, flush=True)
        os.nice(10)
        shown.run()
    except KeyboardInterrupt:
        pass
    finally:
        server.close()
        ros.destroy_node()
        rclpy.shutdown()


@contextmanager
def beside(domain: int, address: "Address | None") -> Iterator[None]:
    """The view as a process of its own. Whatever becomes of it, the graph goes on."""
    from relnav.graph.middleware import environment
    from relnav.graph.supervisor import stop

    if address is None:
        yield
        return
    variables = {**os.environ, **environment("view", local=True), "ROS_DOMAIN_ID": str(domain)}
    command = [sys.executable, "-m", "relnav", "view", "--listen", str(address)]
    process = subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL)
    try:
        yield
    finally:
        stop([process], _GRACE_S)
