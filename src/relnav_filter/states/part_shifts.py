"""How far each part that carries markers is displaced from the main body, in `target`.

The shifts have no variance until the clouds show that the shape is not as it was drawn.
"""

import numpy as np

from relnav_filter.core.blocks import Block, estimated_if
from relnav_geometry.mesh import MAIN_BODY
from relnav_geometry.target import Target
from relnav_io.arrays import Array

PART_SHIFTS = "part_shifts"
_MOST_PARTS = 4
"""Each costs three states, and a part with few markers pulls the pose little."""


def parts_of_markers(target: Target) -> Array:
    """Each marker's place among the shifts, or MAIN_BODY. The parts with the most markers get one."""
    places = np.full(len(target.markers_m), MAIN_BODY)
    if target.mesh and len(places):
        pieces = target.mesh.loose_pieces[target.mesh.faces_at(target.markers_m)]
        labels, counts = np.unique(pieces[pieces != MAIN_BODY], return_counts=True)
        for place, label in enumerate(labels[np.argsort(-counts, kind="stable")[:_MOST_PARTS]]):
            places[pieces == label] = place
    return places


def part_shifts(part_of: Array, *, estimated: bool) -> Block:
    count = part_of.max(initial=MAIN_BODY) + 1
    block = Block(PART_SHIFTS, np.zeros(3 * count), 0.0, role=estimated_if(estimated and count))
    block.outlives_track = False
    return block
