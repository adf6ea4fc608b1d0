"""All of a map that its mesh and its target file need, in a form that can travel to the recorder."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relnav_io.arrays import Array
from relnav_perception.mapping.body_map import BodyMap
from relnav_perception.mapping.surfels import Surfels


@dataclass(frozen=True, eq=False)
class MapSummary:
    surfels: Surfels
    viewpoints_m: Array

    @classmethod
    def of(cls, body: BodyMap) -> "MapSummary":
        return cls(body.surfels, np.array([keyframe.viewpoint_m for keyframe in body.keyframes]))

    def as_json(self) -> dict[str, Any]:
        """Five decimals resolve a hundredth of a millimetre."""
        surfels = self.surfels
        sizes = [surfels.radius_m, surfels.noise_m, surfels.half_width_rad]
        return {"table": surfels.table.round(5).tolist(), "sizes": sizes, "viewpoints_m": self.viewpoints_m.tolist()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "MapSummary":
        return cls(Surfels(np.array(content["table"], float), *content["sizes"]), np.array(content["viewpoints_m"]))
