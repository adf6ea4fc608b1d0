"""The networks that know no target: a finder and a refiner, trained on made-up craft. Every new model starts from them.

`python -m relnav_training.base FOLDER` trains them again, and writes `base.onnx` there.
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
_CRAFT, _FRAMES_EACH = 100, 24
_FINDER_S, _REFINER_S = 780.0, 420.0
_CAMERA = Camera(width=800, height=600, fx=900, fy=900, cx=400, cy=300)


def _whole_frames(rng: np.random.Generator) -> Shots:
    meshes = [as_built(made_up_craft(rng), rng) for _ in range(3 * _CRAFT)]
    builds = [(replace(mesh, vertices=mesh.vertices / mesh.length_m), np.empty(0)) for mesh in meshes]
    return Shots(Studio(builds, Camera(fy=1920.0, height=1360), (1.0, 9.0)), whole_frame, echoes=4, empty_share=0.06)


def _patches(rng: np.random.Generator) -> Examples:
    cuttings = []
    for _ in range(_CRAFT):
        mesh = made_up_craft(rng)
        finish = rng.choice(len(FINISHES), len(mesh.finish)) * (rng.random(len(mesh.finish)) < 0.6)
        mesh = replace(mesh, vertices=mesh.vertices * rng.uniform(1, 4), finish=finish)
        markers_m = corners(mesh, 24)
        craft = Target("made up", tuple(map(str, range(len(markers_m)))), markers_m, None, mesh)
        conditions = Conditions(_CAMERA, (1.2 * mesh.length_m, 3 * mesh.length_m), (0, 140), 0.3, True)
        for _ in range(_FRAMES_EACH):
            picture = random_picture(craft, conditions, rng)
            cuttings += patches(craft, _CAMERA, Pyramid(picture.image), picture.pixels, picture.visible, rng)
    return dict(zip(("patch", "sketch", "patch_label"), map(np.concatenate, zip(*cuttings, strict=True)), strict=True))


def main(folder: Path) -> None:
    """On one core. The refiner starts from ENVISAT's."""
    prepare_process(1)
    finder = Trainer(surface_tasks.FINDER, 0, folder / "finder.pt", 0)
    finder.fit(_whole_frames(np.random.default_rng(0)), _FINDER_S, threading.Event(), lambda *_: None)
    refiner, examples = Trainer(REFINER, 0, folder / "refiner.pt", 0), _patches(np.random.default_rng(1))
    refiner.start_from(BUNDLED / "envisat.onnx", examples)
    refiner.fit(examples, _REFINER_S, threading.Event(), lambda *_: None)
    steps = {trainer.task.name: trainer.steps for trainer in (finder, refiner)}
    export([finder, refiner], Card(target="", markers_m={}, steps=steps), folder / BASE.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
