"""Casting a LiDAR's columns of rays at a target that moves from one column to the next.

A column is a fan of rays in one plane, at one time. That plane cuts a triangle in a segment, and along a segment the
reciprocal of the forward distance is linear in the tangent of the elevation. So each fan is a one-dimensional z-buffer.
"""

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.mesh import Mesh
from relnav_io.arrays import Array

_NEAREST_M = 1e-6  # keeps the reciprocal of a distance finite


def cast_fans(mesh: Mesh, T_fan_target: Array, tangents: Array, spans: Array) -> tuple[Array, Array]:
    """For each fan and elevation, the face hit and the reciprocal of its forward distance, which is zero for a miss.

    `T_fan_target` is (fans, 3, 4), into axes with x forward, y off the fan's plane and z up. `tangents` ascend.
    `spans` has, for each face, the first fan that may cut it and the one after the last.
    """
    shape = (len(T_fan_target), len(tangents))
    faces = np.zeros(shape, np.int32)
    nearness = np.zeros(shape)
    _cast(faces, nearness, mesh.vertices, mesh.faces, T_fan_target, tangents, spans)
    return faces, nearness


@kernel
def _cast(
    hit: Array, nearness: Array, vertices: Array, faces: Array, T_fan_target: Array, tangents: Array, spans: Array
) -> None:
    corners = np.empty((3, 3))
    for face in range(len(faces)):
        for fan in range(spans[face, 0], spans[face, 1]):
            for k in range(3):
                v = faces[face, k]
                for i in range(3):
                    corners[k, i] = (
                        T_fan_target[fan, i, 0] * vertices[v, 0]
                        + T_fan_target[fan, i, 1] * vertices[v, 1]
                        + T_fan_target[fan, i, 2] * vertices[v, 2]
                        + T_fan_target[fan, i, 3]
                    )
            x0 = z0 = x1 = z1 = -1.0
            for k in range(3):
                a, b = k, (k + 1) % 3
                if (corners[a, 1] < 0) == (corners[b, 1] < 0):
                    continue
                if corners[b, 1] < 0:  # from the same end for both of an edge's faces, which leaves no crack
                    a, b = b, a
                share = corners[a, 1] / (corners[a, 1] - corners[b, 1])
                x1, z1 = x0, z0
                x0 = corners[a, 0] + share * (corners[b, 0] - corners[a, 0])
                z0 = corners[a, 2] + share * (corners[b, 2] - corners[a, 2])
            area = x0 * z1 - x1 * z0
            if max(x0, x1) <= _NEAREST_M or area == 0:
                continue
            # An end behind the sensor leaves the fan upwards or downwards, as the sign of the area says.
            first = z0 / x0 if x0 > _NEAREST_M else -area * np.inf
            last = z1 / x1 if x1 > _NEAREST_M else area * np.inf
            low, high = min(first, last), max(first, last)
            level, rise = (z1 - z0) / area, (x0 - x1) / area
            row = np.searchsorted(tangents, low)
            while row < len(tangents) and tangents[row] <= high:
                near = level + rise * tangents[row]
                if near > nearness[fan, row]:
                    nearness[fan, row] = near
                    hit[fan, row] = face
                row += 1


@kernel
def keep_nearest(
    beams: tuple[Array, Array],
    cast: tuple[Array, Array],
    rays: tuple[Array, Array, Array],
    T_fan_target: Array,
    surfaces: tuple[Array, Array],
    least_cosine: float,
) -> None:
    """Raise each beam's reciprocal range to that of its rays, and note whether the face that gave it is specular.

    `rays` has each ray's beam, and its elevation's cosine and sine. `surfaces` has each face's normal n, and whether it
    is specular: such a face answers a ray d only if |n . d| >= `least_cosine`.
    """
    (nearest, specular), (faces, nearness), (beam, cos, sin), (normals, is_specular) = beams, cast, rays, surfaces
    for fan in range(len(faces)):
        for ray in range(len(beam)):
            near, face = nearness[fan, ray] * cos[ray], faces[fan, ray]
            if near <= nearest[fan, beam[ray]]:
                continue
            if is_specular[face]:
                facing = 0.0
                for i in range(3):
                    facing += normals[face, i] * (
                        cos[ray] * T_fan_target[fan, 0, i] + sin[ray] * T_fan_target[fan, 2, i]
                    )
                if abs(facing) < least_cosine:
                    continue
            nearest[fan, beam[ray]] = near
            specular[fan, beam[ray]] = is_specular[face]
