"""What a checkpoint is for. It is refused by a filter that differs in any of these."""

import hashlib
from pathlib import Path

from relnav_dynamics.setup import Setup
from relnav_filter.core.checkpoint import digest
from relnav_filter.filter import Filter
from relnav_io.errors import InputError

_PLACEMENT = {"frame_id", "position_m", "rpy_rad", "clock_offset_s", "frame_axes", "unit_m", "readout_s"}
_LENS = {"width", "height", "fx", "fy", "cx", "cy", "distortion", "distortion_model", "lens"}
_COMPLAINTS = {
    "target": "is for another target",
    "rig": "is for another rig: its sensors, their mounts or their lenses differ",
    "states": "is for other filter settings, which estimate other states",
}


def of(setup: Setup, navigation: Filter) -> dict[str, str]:
    design, target = navigation.design, navigation.design.target
    mesh = (
        hashlib.sha256(target.mesh.vertices.tobytes() + target.mesh.faces.tobytes()).hexdigest()
        if target.mesh
        else None
    )
    hinges = [(hinge.label, hinge.axis, hinge.point_m) for hinge in target.hinges]
    sensors = {**setup.all_cameras, **setup.all_lidars, "imu": setup.imu}
    rig = {name: sensor.model_dump(mode="json", include=_PLACEMENT | _LENS) for name, sensor in sensors.items()}
    blocks = [(block.name, block.role, len(block.mean)) for block in design.layout.blocks.values()]
    settings = design.settings
    learning = settings.learn_noise, settings.recover, settings.q_adaptation
    return {
        "target": digest([target.marker_names, target.markers_m, mesh, hinges]),
        "rig": digest([rig, list(design.sensors), setup.imu.gyro]),
        "states": digest([blocks, learning, setup.orbit is None]),
    }


def check(saved: dict[str, str], own: dict[str, str], path: Path) -> None:
    for key, complaint in _COMPLAINTS.items():
        if saved.get(key) != own[key]:
            raise InputError(f"{path}: {complaint}")
