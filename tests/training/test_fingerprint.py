"""The name of the folder that holds a training's checkpoints."""

from types import SimpleNamespace

import numpy as np
import pytest

from relnav_geometry.sensors import Camera


def test_the_checkpoints_of_release_43a2ac2_are_still_found():
    pytest.importorskip("torch")
    from relnav_training.recipe import fingerprint

    mesh = SimpleNamespace(vertices=np.eye(3))
    assert fingerprint(mesh, Camera(), (20.0, 60.0), None, 0, True, {}) == "c97f8e791cf003c9"  # as that release gave
