"""The spheres about the target's centre of mass that the stages keep to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Zones:
    contact_m: float
    """Within this the chaser could touch the target: the sweep's radius plus its own."""

    @property
    def keep_out_m(self) -> float:
        """No drift and no inspection comes nearer. The fifth is for what the linear model of the drift leaves out."""
        return 1.2 * self.contact_m

    @property
    def inspection_m(self) -> float:
        """A chord across a seventh of this sphere still clears the one above."""
        return 1.5 * self.contact_m

    @property
    def passive_m(self) -> float:
        """Beyond this every burn is passively safe. Within it the chaser may brake, and hover."""
        return 2.2 * self.contact_m
