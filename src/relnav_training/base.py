"""The detection network and the refiner, which know no target because they are trained on made-up craft.

Every new model starts from them. `python -m relnav_training.base FOLDER` writes `base.onnx` there.
"""

import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from relnav_geometry.mesh import FINISHES
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_perception.camera.model import BUNDLED, Card
from relnav_perception.camera.windows import Pyramid
from relnav_training.data.examples import Examples, patches
from relnav_training.data.views import Conditions, random_picture
from relnav_training.networks import surface_tasks
from relnav_training.networks.export import export
from relnav_training.networks.fitting import Trainer, prepare_process
from relnav_training.networks.tasks import REFINER
from relnav_training.proposal import corners
from relnav_training.studio.shapes import as_built, made_up_craft
from relnav_training.studio.shots import Shots, whole_frame
from relnav_training.studio.stage import Studio

BASE = Path(__file__).parent / "models/base.onnx"
# Many craft with few frames each, so that no shape is learnt by heart.
_CRAFT = 100
_FRAMES_EACH = 24
# These are the times that the bundled file was trained for, 20 minutes in all.
_DETECTION_S = 780.0
_REFINER_S = 420.0
_CAMERA = Camera(width=800, height=600, fx=900, fy=900, cx=400, cy=300)


def _whole_frames(rng: np.random.Generator) -> Shots:
    meshes = [as_built(made_up_craft(rng), rng) for _ in range(3 * _CRAFT)]
    builds = [(replace(mesh, vertices=mesh.vertices / mesh.length_m), np.empty(0)) for mesh in meshes]
    return Shots(Studio(builds, Camera(fy=1920.0, height=1360), (1.0, 9.0)), whole_frame, echoes=4, empty_share=0.06)


def _patches(rng: np.random.Generator) -> Examples:
    crops = []
    for _ in range(_CRAFT):
        mesh = made_up_craft(rng)
        finish = rng.choice(len(FINISHES), len(mesh.finish)) * (rng.random(len(mesh.finish)) < 0.6)
        mesh = replace(mesh, vertices=mesh.vertices * rng.uniform(1, 4), finish=finish)
        markers_m = corners(mesh, 24)
        craft = Target("made up", tuple(map(str, range(len(markers_m)))), markers_m, None, mesh)
        conditions = Conditions(_CAMERA, (1.2 * mesh.length_m, 3 * mesh.length_m), (0, 140), 0.3, True)
        for _ in range(_FRAMES_EACH):
            picture = random_picture(craft, conditions, rng)
            crops += patches(craft, _CAMERA, Pyramid(picture.image), picture.pixels, picture.visible, rng)
    return dict(zip(("patch", "sketch", "patch_label"), map(np.concatenate, zip(*crops, strict=True)), strict=True))


def main(folder: Path) -> None:
    """Train both networks on one core. The refiner starts from ENVISAT's."""
    prepare_process(1)
    detection = Trainer(surface_tasks.DETECTION, 0, folder / "finder.pt", 0)
    detection.fit(_whole_frames(np.random.default_rng(0)), _DETECTION_S, threading.Event(), lambda *_: None)
    refiner = Trainer(REFINER, 0, folder / "refiner.pt", 0)
    examples = _patches(np.random.default_rng(1))
    refiner.start_from(BUNDLED / "envisat.onnx", examples)
    refiner.fit(examples, _REFINER_S, threading.Event(), lambda *_: None)
    steps = {trainer.task.name: trainer.steps for trainer in (detection, refiner)}
    export([detection, refiner], Card(target="", markers_m={}, steps=steps), folder / BASE.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
