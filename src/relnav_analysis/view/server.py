"""viser's server, kept to the address that was asked for."""

import contextlib
import io

import viser

from relnav_analysis.view.address import Address

_TITLE = """<style onload="document.title = 'relnav'"></style>"""
"""viser has no setting for the tab's title."""


class Server(viser.ViserServer):
    def __init__(self, address: Address) -> None:
        with contextlib.redirect_stdout(io.StringIO()):  # its banner
            super().__init__(address.host, address.port, label="relnav", verbose=False)
            if self.get_port() != address.port:  # it moves on to the next free one
                self.stop()
                raise address.in_use
        self.gui.configure_theme(
            control_layout="fixed", control_width="large", dark_mode=True, show_logo=False, show_share_button=False
        )
        self.gui.add_html(_TITLE)

    def request_share_url(self, verbose: bool = True) -> None:
        """Any browser could otherwise have the view published through viser's relay."""

    def close(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.stop()
