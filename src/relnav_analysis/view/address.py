"""Where the view listens, and what must hold before it starts. This needs neither viser nor ROS."""

import errno
import importlib.util
import socket
from typing import NamedTuple

from relnav_io.errors import InputError

LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def in_use(self) -> InputError:
        return InputError(f"--listen {self}: that port is in use; choose another, such as {self.port % 65535 + 1}")


def usable_address(text: str) -> Address:
    """From `PORT` or `HOST:PORT`. It is free now, and viser is installed."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise InputError(f"--listen {text}: write PORT or HOST:PORT, with a port from 1 to 65535")
    if importlib.util.find_spec("viser") is None:
        raise InputError("the live view needs viser: pip install 'relnav[view]'")
    address = Address(host.strip("[]") or LOOPBACK, int(port))
    try:
        socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET).close()
    except (OSError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise address.in_use from None
        raise InputError(
            f"--listen {text}: cannot listen there; give an address of this machine, or a port alone above 1023"
        ) from None
    return address
