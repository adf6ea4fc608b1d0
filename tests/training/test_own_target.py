import subprocess
import sys

import numpy as np
import pytest
import trimesh

from relnav import InputError, load_scenario
from relnav_filter.filter import Filter
from relnav_filter.paper.noise_file import read_noise
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.model import Model
from relnav_perception.settings import DetectorSettings
from relnav_training.data.views import Conditions, random_picture

from support import DATA, ROOT, refusal, relnav, started, wait_for

SMALL = Camera(width=320, height=240, fx=320, fy=320, cx=160, cy=120)
LENS = [f"--set=camera.{key}={getattr(SMALL, key)}" for key in ("width", "height", "fx", "fy", "cx", "cy")]


@pytest.mark.parametrize("kind", ["obj", "stl", "ply", "glb"])
def test_a_box_gives_its_corners_its_inertia_and_a_warning(tmp_path, kind):
    trimesh.creation.box((3000, 2000, 1000)).apply_translation((500, 0, 0)).export(tmp_path / f"box.{kind}")
    printed = relnav(
        "target", tmp_path / f"box.{kind}", "--units", "mm", "--mass", "120", "--out", tmp_path / "out"
    ).stdout
    target = load_target(tmp_path / "out/target.yaml")
    assert np.abs(target.markers_m).tolist() == [[1.5, 1, 0.5]] * 8
    assert np.allclose(target.inertia_kg_m2, np.diag([50, 100, 130]), atol=1e-3)
    assert printed.count("180 degrees") == 3
    assert load_scenario(tmp_path / "out/scenario.yaml").orbit


def test_a_lopsided_open_mesh_is_a_shell_with_no_warning(tmp_path, envisat):
    trimesh.Trimesh(envisat.mesh.vertices, envisat.mesh.faces[1:]).export(tmp_path / "craft.obj")
    printed = relnav("target", tmp_path / "craft.obj", "--out", tmp_path / "out").stdout
    assert "thin shell" in printed
    assert "Warning" not in printed


@pytest.mark.parametrize(
    ("name", "data"),
    [("empty.obj", b""), ("cut.ply", b"ply\nformat binary_little_endian 1.0\nelement vertex 9"), ("a.glb", b"junk")],
)
def test_a_broken_mesh_gets_one_line(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert name in refusal("target", tmp_path / name, "--out", tmp_path / "out")


def test_calibrate_noise_gives_back_the_shift_that_it_applied(tmp_path, envisat):
    relnav("calibrate-noise", "--runs", "40", "--roll-deg", "0", "--out", path := tmp_path / "noise.yaml")
    sigmas = np.sqrt(read_noise(path, envisat, points=False, per_marker=False)[0].diagonal())
    assert sigmas == pytest.approx([3, 3, 0], abs=0.8)
    assert np.sqrt(read_noise(path, envisat, points=True, per_marker=False)[0, 0, 0]) == pytest.approx(
        sigmas[0] * 31 / 1920, rel=0.25
    )
    scenario = load_scenario("paper", {"filter.preset": "paper", "filter.noise_file": str(path)})
    assert Filter(scenario.filter, envisat, scenario).estimate(0).mode == "acquiring"
    assert path.with_suffix(".png").stat().st_size > 10_000


@pytest.fixture
def data(tmp_path):
    relnav("dataset", "envisat", "--frames", "12", *LENS, "--out", tmp_path / "data")
    return tmp_path / "data"


def test_a_data_set_resumes_with_the_same_frames(data):
    first = (data / "000003.jpg").read_bytes()
    (data / "000003.csv").unlink()
    relnav("dataset", "envisat", "--frames", "14", *LENS, "--out", data)
    assert ((data / "000003.jpg").read_bytes(), len(list(data.glob("*.csv")))) == (first, 14)
    assert "something other" in refusal("dataset", "envisat", "--seed", "5", "--out", data)


@pytest.mark.train
def test_training_survives_a_kill_and_exports_a_model_that_learnt(tmp_path, data, envisat):
    import torch

    from relnav_perception.camera import windows
    from relnav_perception.camera.heatmaps import peaks
    from relnav_training.data.examples import prepare
    from relnav_training.networks.tasks import KEYPOINTS

    out = tmp_path / "model.onnx"
    previous = (DATA / "release_43a2ac2/untrained.onnx").read_bytes()
    out.write_bytes(previous)
    command = [sys.executable, ROOT / "tests/step_clock.py", "train", "envisat", data]
    command += ["--recipe", "heatmaps", "--cores", "2", "--out", out, "--minutes"]
    with started([*command, "60"], stderr=subprocess.DEVNULL):
        wait_for(lambda: list(tmp_path.glob("model.training/*/namer-0.pt")), 300)
    (checkpoint,) = tmp_path.glob("model.training/*/namer-0.pt")
    assert out.read_bytes() == previous
    steps = torch.load(checkpoint, weights_only=True)["steps"]
    subprocess.run([*command, str((steps + 20) / 60)], check=True, capture_output=True, timeout=400)
    model = Model(envisat, settings := DetectorSettings(model=str(out)))
    assert model.card.steps["namer"] == pytest.approx(steps + 20, abs=1)

    images, cells, weights = KEYPOINTS.draw(
        prepare(envisat, [], checkpoint.parent, 1, print), 8, np.random.default_rng(0)
    )
    found = np.array([peaks(logits, each=1, least=0)[1] for logits in model.run("namer", images)])
    assert np.median(np.linalg.norm(found - cells, axis=2)[weights == 1]) < 0.3 * windows.KEYPOINT_PX / windows.STRIDE
    picture = random_picture(envisat, Conditions(SMALL, (30, 40)), np.random.default_rng(0))
    assert Detector(envisat, settings).detect(picture.image, SMALL).light > 0


@pytest.mark.train
def test_the_papers_recipe_trains_on_ones_own_labels_and_runs_in_the_same_detector(tmp_path, data, envisat):
    (data / "dataset.yaml").unlink()
    options = ["--recipe", "paper", "--batch-size", 2, "--minutes", 0.01]
    relnav("train", "envisat", data, *options, *LENS, "--out", out := tmp_path / "paper.onnx")
    assert Model(envisat, DetectorSettings(model=str(out))).card.recipe == "paper"
    assert out.stat().st_size > 4 * 21e6  # ResNet-34's weights alone
    printed = relnav(
        "evaluate", "--model", out, "--frames", "2", "--others", "1", *LENS, "--out", tmp_path / "scores"
    ).stdout
    assert '"frames": 2' in printed


def resnet_18():
    """Random weights, under the names and shapes that torchvision and timm publish."""
    import torch

    def layer(conv, norm, shape):
        terms = ("weight", "bias", "running_mean", "running_var")
        return {f"{conv}.weight": torch.randn(shape) / 30, **{f"{norm}.{term}": torch.rand(shape[0]) for term in terms}}

    weights = layer("conv1", "bn1", (64, 3, 7, 7))
    for stage, width in enumerate((64, 128, 256, 512), 1):
        for name, inputs in ((f"layer{stage}.0", max(width // 2, 64)), (f"layer{stage}.1", width)):
            weights |= layer(f"{name}.conv1", f"{name}.bn1", (width, inputs, 3, 3))
            weights |= layer(f"{name}.conv2", f"{name}.bn2", (width, width, 3, 3))
            if inputs != width:
                weights |= layer(f"{name}.downsample.0", f"{name}.downsample.1", (width, inputs, 1, 1))
    return weights


@pytest.mark.train
def test_the_papers_encoder_starts_from_a_resnet_and_the_blocks_that_it_lacks_change_nothing(tmp_path):
    import torch
    from safetensors.torch import save_file

    from relnav_training.networks.tasks import paper_task

    save_file(weights := resnet_18(), path := tmp_path / "resnet.safetensors")
    stages = paper_task(path).network(18).stages.eval()
    loaded = {float(tensor.sum()) for tensor in stages.state_dict().values()}
    assert {float(tensor.sum()) for tensor in weights.values()} <= loaded
    assert torch.equal(stages[3][1].body[1][0].weight, weights["layer3.1.conv2.weight"])
    assert torch.equal(stages[3][2:](features := torch.rand(1, 256, 4, 4)), features)

    save_file({**weights, "layer2.0.conv1.weight": torch.zeros(128, 256, 1, 1)}, path)
    with pytest.raises(InputError, match=r"not a ResNet-34 or ResNet-18: it has no layer2\.0\.conv1"):
        paper_task(path).network(18)
    path.write_text("junk")
    with pytest.raises(InputError, match="not a safetensors file"):
        paper_task(path).network(18)


def test_the_papers_options_are_refused_for_our_recipe(tmp_path):
    assert "--recipe paper" in refusal("train", "envisat", tmp_path, "--batch-size", 4, "--out", tmp_path / "m.onnx")


def test_heat_maps_are_refused_without_labelled_images(tmp_path):
    assert "DATA: is missing" in refusal("train", "envisat", "--recipe", "heatmaps", "--out", tmp_path / "m.onnx")


@pytest.mark.train
@pytest.mark.parametrize(("name", "words"), [("000005.jpg", "unreadable image"), ("000005.csv", "no header line")])
def test_an_unreadable_image_or_label_gets_one_line(tmp_path, data, name, words):
    (data / name).write_text("junk")
    assert f"{name}: {words}" in refusal("train", "envisat", data, "--out", tmp_path / "model.onnx")


@pytest.mark.train
def test_a_checkpoint_cannot_run_code(tmp_path):
    import torch

    from relnav_training.networks.fitting import Trainer
    from relnav_training.networks.tasks import DETECTION

    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    torch.save({"network": Payload()}, tmp_path / "finder.pt")
    with pytest.raises(InputError, match="unreadable checkpoint"):
        Trainer(DETECTION, 18, tmp_path / "finder.pt", 0)
    assert not (tmp_path / "touched").exists()


@pytest.mark.train
def test_training_can_start_from_a_finished_model(tmp_path, data, envisat):
    shipped = ROOT / "src/relnav_perception/models/envisat.onnx"
    relnav("train", "envisat", data, "--start-from", shipped, "--minutes", 0.01, "--out", out := tmp_path / "more.onnx")
    picture = random_picture(envisat, Conditions(Camera(), (30, 45), (0, 80), 0), np.random.default_rng(0))
    found = Detector(envisat, DetectorSettings(model=str(out))).detect(picture.image, Camera())
    assert len(found) >= 5
    assert np.median(np.linalg.norm(found.pixels - picture.pixels[found.marker], axis=1)) < 1
