"""The second renderer: Blender's Cycles draws the target, with light that bounces between its parts."""

import atexit
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from relnav_geometry.mesh import Mesh
from relnav_geometry.sensors import Camera
from relnav_io.errors import InputError
from relnav_sim_bridge.rendering.scene import (
    ALBEDO,
    CRINKLE,
    GRAIN,
    SEAM_ALBEDO,
    SEAM_PITCH,
    SHININESS,
    SPECULAR,
    Layer,
    Scene,
)
from relnav_sim_bridge.rendering.shading import target_window

try:
    import bpy
    from mathutils import Matrix, Vector
except ImportError:
    raise InputError("the cycles renderer needs Blender: pip install 'relnav[blender]' under Python 3.11") from None

_SAMPLES = 4  # paths for each pixel, kept few because they set the cost of a frame
_R_OPTICAL_BLENDER = np.diag([1.0, -1.0, -1.0])


@contextmanager
def _quiet() -> Iterator[None]:
    """Blender logs each frame straight to the standard output's descriptor."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _material(row: list[float]) -> Any:
    material = bpy.data.materials.new("part")
    material.use_nodes = True
    nodes, link = material.node_tree.nodes, material.node_tree.links.new
    surface, place = nodes["Principled BSDF"].inputs, nodes.new("ShaderNodeTexCoord").outputs["Object"]
    colour = (*[row[ALBEDO]] * 3, 1)
    surface["Base Color"].default_value = colour
    surface["Metallic"].default_value = min(row[SPECULAR], 1.0) * (row[SHININESS] < 100)
    surface["Roughness"].default_value = (2 / (row[SHININESS] + 2)) ** 0.25
    if row[CRINKLE] > 0.08:
        facets, bump = nodes.new("ShaderNodeTexNoise"), nodes.new("ShaderNodeBump")
        facets.inputs["Scale"].default_value = 0.7 / row[GRAIN]
        bump.inputs["Distance"].default_value = 3 * row[CRINKLE] * row[GRAIN]
        link(place, facets.inputs["Vector"])
        link(facets.outputs["Fac"], bump.inputs["Height"])
        link(bump.outputs["Normal"], surface["Normal"])
    if row[SEAM_PITCH]:
        grid = nodes.new("ShaderNodeTexBrick")
        grid.offset = 0
        sizes = {"Scale": 1 / row[SEAM_PITCH], "Brick Width": 1, "Row Height": 1, "Mortar Size": 0.02}
        colours = {"Color1": colour, "Color2": colour, "Mortar": (*[row[SEAM_ALBEDO]] * 3, 1)}
        for name, value in {**sizes, **colours}.items():
            grid.inputs[name].default_value = value
        link(place, grid.inputs["Vector"])
        link(grid.outputs["Color"], surface["Base Color"])
    return material


@lru_cache(maxsize=1)
def _stage(mesh: Mesh, materials: bytes) -> Any:
    """Blender's world frame is `target`: the mesh stays put, and the camera and the lights move."""
    bpy.ops.wm.read_factory_settings(use_empty=True)
    stage, shape = bpy.context.scene, bpy.data.meshes.new("target")
    shape.from_pydata(mesh.vertices.tolist(), [], mesh.faces.tolist())
    rows, slot = np.unique(np.frombuffer(materials).reshape(len(mesh.finish), -1), axis=0, return_inverse=True)
    for row in rows.tolist():
        shape.materials.append(_material(row))
    shape.polygons.foreach_set("material_index", slot.ravel()[mesh.part].tolist())
    lights = [bpy.data.lights.new(name, "SUN") for name in ("sun", "earth")]
    for data in (shape, bpy.data.cameras.new("camera"), *lights):
        stage.collection.objects.link(bpy.data.objects.new(data.name, data))
    lights[1].angle = 2.2
    stage.camera, render = bpy.data.objects["camera"], stage.render
    stage.camera.data.sensor_fit, stage.camera.data.clip_end = "HORIZONTAL", 1e5
    render.engine, render.film_transparent, render.use_persistent_data = "CYCLES", True, True
    render.image_settings.file_format, render.image_settings.color_mode = "OPEN_EXR", "RGBA"
    render.image_settings.exr_codec = "NONE"
    stage.cycles.samples, stage.cycles.max_bounces, stage.cycles.use_denoising = _SAMPLES, 3, False
    stage.cycles.pixel_filter_type = "BOX"
    stage.cycles.use_adaptive_sampling = False
    stage.cycles.use_light_tree = False
    folder = tempfile.TemporaryDirectory(prefix="relnav-cycles-")
    atexit.register(folder.cleanup)
    render.filepath = str(Path(folder.name) / "frame.exr")
    return stage


def _aim(stage: Any, camera: Camera, window: tuple[slice, slice]) -> None:
    """Blender's camera is made to see the window alone."""
    rows, columns = window
    width = columns.stop - columns.start
    height = rows.stop - rows.start
    render = stage.render
    lens = stage.camera.data
    render.resolution_x, render.resolution_y, render.resolution_percentage = width, height, 100
    aspect = camera.fx / camera.fy
    render.pixel_aspect_x, render.pixel_aspect_y = max(1 / aspect, 1), max(aspect, 1)
    lens.lens = camera.fx / width * lens.sensor_width
    lens.shift_x = (columns.start + (width - 1) / 2 - camera.cx) / width
    lens.shift_y = (camera.cy - rows.start - (height - 1) / 2) * aspect / width


def path_trace(mesh: Mesh, scene: Scene) -> Layer:
    if not scene.camera.is_pinhole:
        raise InputError("camera.distortion: the cycles renderer draws no distortion; use the raycast renderer")
    window = target_window(mesh, scene)
    shape = (window[0].stop - window[0].start, window[1].stop - window[1].start)
    if min(shape) < 4:  # Blender's least image
        return Layer(window, np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    with _quiet():
        stage, R_target_camera = _stage(mesh, scene.materials.tobytes()), scene.R_camera_target.T
        _aim(stage, scene.camera, window)
        placed = np.eye(4)
        placed[:3, :3] = R_target_camera @ _R_OPTICAL_BLENDER
        placed[:3, 3] = -R_target_camera @ scene.position_m
        stage.camera.matrix_world = Matrix(placed.tolist())
        below = (scene.sky.nadir, scene.sky.earthshine(scene.sun)) if scene.sky else (scene.sun, 0.0)
        for name, (direction, irradiance) in {"sun": (scene.sun, 1.0), "earth": below}.items():
            light = bpy.data.objects[name]
            light.rotation_euler = Vector(R_target_camera @ direction).to_track_quat("Z", "Y").to_euler()
            light.data.energy = np.pi * irradiance * scene.sunlight
        bpy.ops.render.render(write_still=True)
        frame = bpy.data.images.load(stage.render.filepath)
        pixels = np.empty(4 * shape[0] * shape[1], np.float32)
        frame.pixels.foreach_get(pixels)
        bpy.data.images.remove(frame)
    rgba = pixels.reshape(*shape, 4)[::-1]
    return Layer(window, rgba[..., 1], rgba[..., 3])
