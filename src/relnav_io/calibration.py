"""Camera calibrations as ROS, OpenCV, Kalibr and the SPEED data sets write them."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from relnav_io.errors import InputError, first_line, suggestion
from relnav_io.files import parse_yaml, read_text

_KALIBR_CAMERA = re.compile(r"cam\d+")
_BY_FISHEYE_FLAG: dict[tuple[float, ...], str] = {(1,): "equidistant", (0,): "plumb_bob"}


@dataclass(frozen=True)
class Calibration:
    """In the terms of `sensor_msgs/CameraInfo`. What the file does not give is empty."""

    size: list[float]
    K: list[float]
    model: str
    D: list[float]
    R: list[float]
    P: list[float]


def _from_xml(element: ElementTree.Element, depth: int = 0) -> Any:
    if len(element) and depth < 2:
        return {child.tag: _from_xml(child, depth + 1) for child in element}
    return (element.text or "").split()


def _content(path: Path) -> Any:
    text = read_text(path, "YAML bytes").strip()
    if text.startswith("<"):
        if "<!DOCTYPE" in text:
            raise InputError(f"{path}: XML with a DOCTYPE is not an OpenCV calibration")
        try:
            return _from_xml(ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text)))
        except (ElementTree.ParseError, ValueError) as error:
            raise InputError(f"{path}: not valid XML: {first_line(error)}") from None
    if path.suffix.lower() == ".json":
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid JSON: {first_line(error)}") from None
    # OpenCV's YAML has a directive and tags of its own, and `ros2 topic echo` ends with a separator.
    return parse_yaml(re.sub(r"(?m)^%YAML[: ]1\.\d|!!opencv-matrix|\n---\Z", "", text), path)


def _numbers(content: dict[str, Any], source: object, *keys: str) -> list[float]:
    """Under the first of those keys that is there, whatever the matrix's shape."""
    key = next((key for key in keys if content.get(key) is not None), None)
    value = content[key] if key else []
    try:
        numbers = np.array(value["data"] if isinstance(value, dict) else value, float).ravel()
    except (KeyError, TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise InputError(f"{source}: {key}: expected numbers such as 1234.5, not {str(value)[:60]}")
    return list(map(float, numbers))


def _kalibr_camera(content: dict[str, Any], path: Path, name: str) -> Any:
    cameras = [key for key in content if _KALIBR_CAMERA.fullmatch(key)]
    if name and name not in cameras:
        raise InputError(f"{path}: has no camera '{name}'; {suggestion(name, cameras)}")
    if len(cameras) > 1 and not name:
        logging.getLogger("relnav").warning(
            "%s: %s is used; for another, name %s#%s", path, cameras[0], path.name, cameras[1]
        )
    return content[name or cameras[0]] if cameras else content


def read_calibration_file(given: Path) -> Calibration:
    """A name that ends in `#cam1` picks that camera of a Kalibr chain."""
    stem, mark, name = given.name.rpartition("#")
    path, name = (given.with_name(stem), name) if mark and stem and _KALIBR_CAMERA.fullmatch(name) else (given, "")
    content = _content(path)
    if isinstance(content, dict):
        content = _kalibr_camera({str(key): value for key, value in content.items()}, path, name)
    if not isinstance(content, dict):
        raise InputError(f"{path}: not a camera calibration of ROS, OpenCV, Kalibr or SPEED")
    plain = {re.sub(r"[\s_]", "", str(key).lower()): value for key, value in content.items()}

    def numbers(*keys: str) -> list[float]:
        return _numbers(plain, path, *keys)

    if (projection := str(plain.get("cameramodel") or "pinhole")).lower() != "pinhole":
        raise InputError(f"{path}: camera_model: {projection[:40]!r} is not modelled; calibrate as pinhole")
    K = numbers("cameramatrix", "k", "intrinsicmatrix", "intrinsics", "mtx", "m")
    if len(K) == 4:
        K = [K[0], 0, K[2], 0, K[1], K[3], 0, 0, 1]
    if len(K) != 9:
        raise InputError(f"{path}: not a camera calibration: it has no camera_matrix of nine numbers")
    if K[2] == K[5] == 0 and K[6] and K[7]:  # by columns, as MATLAB and Open3D write it
        K = np.reshape(K, (3, 3)).T.ravel().tolist()
    size = numbers("imagewidth", "width", "nu") + numbers("imageheight", "height", "nv")
    D = numbers("distortioncoefficients", "distortioncoeffs", "distcoeffs", "distcoeff", "distortion", "dist", "d")
    model = plain.get("distortionmodel") or _BY_FISHEYE_FLAG.get(tuple(numbers("fisheyemodel")))
    if not model and len(D) == 4 and any(D):
        logging.getLogger("relnav").warning(
            "%s: its four coefficients are taken as k1, k2, p1, p2; for a fisheye, add distortion_model: equidistant",
            path,
        )
    return Calibration(
        size or numbers("resolution", "imagesize"),
        K,
        str(model or "plumb_bob"),
        D,
        numbers("rectificationmatrix", "r"),
        numbers("projectionmatrix", "p"),
    )
