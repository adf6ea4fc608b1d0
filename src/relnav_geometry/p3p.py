"""The perspective-three-point problem: the poses that put three points on three rays.

The law of cosines gives three quadratic equations in the points' distances. Without their right-hand sides they are two
conics, which meet in up to four points. One conic of their pencil is a pair of lines through all four, so the problem
needs one root of a cubic and then only quadratics. This is Finsterwalder's reduction.
"""

import math

import numpy as np

from relnav_geometry.kernels import inner
from relnav_geometry.rotations import Triple, add, cross, dot, put
from relnav_io.arrays import Array

Rows = tuple[Triple, Triple, Triple]
"""A 3 x 3 matrix, or three vectors."""
_ZERO = (0.0, 0.0, 0.0)


@inner
def _times(M: Rows, v: Triple) -> Triple:
    return dot(M[0], v), dot(M[1], v), dot(M[2], v)


@inner
def _mixed(A: Rows, a: float, B: Rows, b: float) -> Rows:
    """a A + b B."""
    return add(add(_ZERO, A[0], a), B[0], b), add(add(_ZERO, A[1], a), B[1], b), add(add(_ZERO, A[2], a), B[2], b)


@inner
def _adjugate(M: Rows) -> Rows:
    return cross(M[1], M[2]), cross(M[2], M[0]), cross(M[0], M[1])


@inner
def _trace_of_product(A: Rows, B: Rows) -> float:
    """Of symmetric matrices."""
    return dot(A[0], B[0]) + dot(A[1], B[1]) + dot(A[2], B[2])


@inner
def _squared_distance(a: Triple, b: Triple) -> float:
    difference = add(a, b, -1.0)
    return dot(difference, difference)


@inner
def _cubic_root(b: float, c: float, d: float) -> float:
    """The real root of x^3 + b x^2 + c x + d that is farthest from the mean of the roots, and so is never double."""
    p = (b * b - 3 * c) / 9
    q = (2 * b * b * b - 9 * b * c + 27 * d) / 54
    if q * q < p * p * p:
        size = 2 * math.sqrt(p) * math.cos(math.acos(abs(q) / (p * math.sqrt(p))) / 3)
    else:
        root = (abs(q) + math.sqrt(q * q - p * p * p)) ** (1 / 3)
        size = root + p / root if root else 0.0
    return -math.copysign(size, q) - b / 3


@inner
def _pair_of_lines(A: Rows, B: Rows) -> tuple[Rows, Rows]:
    """A singular conic of the pencil A + x B, and whichever of A and B is less like it."""
    if abs(dot(A[0], cross(A[1], A[2]))) > abs(dot(B[0], cross(B[1], B[2]))):
        A, B = B, A
    adjugate_a, adjugate_b = _adjugate(A), _adjugate(B)
    cubed = dot(B[0], adjugate_b[0])
    if cubed == 0:
        return A, B
    squared, linear = _trace_of_product(adjugate_b, A), _trace_of_product(adjugate_a, B)
    x = _cubic_root(squared / cubed, linear / cubed, dot(A[0], adjugate_a[0]) / cubed)
    if abs(x) > 1:
        return _mixed(A, 1 / x, B, 1.0), A
    return _mixed(A, 1.0, B, x), B


@inner
def _crossings(conic: Rows, u: Triple, v: Triple) -> tuple[Triple, Triple]:
    """Where the line through the homogeneous points u and v meets the conic. NaN if it does not."""
    a, b, c = dot(u, _times(conic, u)), dot(u, _times(conic, v)), dot(v, _times(conic, v))
    r = -b - math.copysign(np.sqrt(b * b - a * c), b)
    return add(add(_ZERO, u, r), v, a), add(add(_ZERO, u, c), v, r)


@inner
def _axes(corners: Rows) -> Rows:
    """Orthonormal axes of a triangle: along its first side, across that in its plane, and along its normal."""
    side = add(corners[1], corners[0], -1.0)
    normal = cross(side, add(corners[2], corners[0], -1.0))
    along = add(_ZERO, side, 1 / np.sqrt(dot(side, side)))
    normal = add(_ZERO, normal, 1 / np.sqrt(dot(normal, normal)))
    return along, cross(normal, along), normal


@inner
def _write_pose(points: Rows, placed: Rows, pose: Array) -> None:
    """The 3 x 4 matrix [R t] that carries one triangle onto its congruent other."""
    before, after = _axes(points), _axes(placed)
    for i in range(3):
        row = add(add(add(_ZERO, before[0], after[0][i]), before[1], after[1][i]), before[2], after[2][i])
        put(pose[i], 0, row)
        pose[i, 3] = placed[0][i] - dot(row, points[0])


@inner
def solve_p3p(points: Rows, directions: Rows, poses: Array) -> int:
    """Write the poses [R t] that put the points on those unit directions into (4, 3, 4), and return their number.

    The unknowns are x = (k r0, r1 - r0, r2 - r0), where r is a point's distance and k the angle that the three span.
    These are all of the target's size, so a far target loses no digits.
    """
    chord_01 = _squared_distance(directions[0], directions[1])
    chord_02 = _squared_distance(directions[0], directions[2])
    chord_12 = _squared_distance(directions[1], directions[2])
    k = np.sqrt(chord_01 + chord_02 + chord_12)
    # A side's squared length is (ri - rj)^2 + ri rj chord_ij, which is x' M_ij x.
    c, h = chord_01 / k**2, chord_01 / (2 * k)
    M_01 = ((c, h, 0.0), (h, 1.0, 0.0), _ZERO)
    c, h = chord_02 / k**2, chord_02 / (2 * k)
    M_02 = ((c, 0.0, h), _ZERO, (h, 0.0, 1.0))
    c, h = chord_12 / k**2, chord_12 / (2 * k)
    M_12 = ((c, h, h), (h, 1.0, chord_12 / 2 - 1), (h, chord_12 / 2 - 1, 1.0))
    side_01 = _squared_distance(points[0], points[1])
    side_02 = _squared_distance(points[0], points[2])
    side_12 = _squared_distance(points[1], points[2])
    lines, conic = _pair_of_lines(
        _mixed(M_01, 1.0, M_12, -side_01 / side_12), _mixed(M_02, 1.0, M_12, -side_02 / side_12)
    )

    # The two lines meet in the null vector of their conic. Two of its rows span a line that crosses both.
    normals = _adjugate(lines)
    best = 0
    for i in (1, 2):
        if abs(normals[i][i]) > abs(normals[best][best]):
            best = i
    count = 0
    for on_line in _crossings(lines, lines[(best + 1) % 3], lines[(best + 2) % 3]):
        for x in _crossings(conic, normals[best], on_line):
            scale = math.copysign(np.sqrt(side_12 / dot(x, _times(M_12, x))), x[0])
            r0 = scale * x[0] / k
            r1, r2 = r0 + scale * x[1], r0 + scale * x[2]
            if r0 > 0 and r1 > 0 and r2 > 0:
                placed = (add(_ZERO, directions[0], r0), add(_ZERO, directions[1], r1), add(_ZERO, directions[2], r2))
                _write_pose(points, placed, poses[count])
                count += 1
    return count
