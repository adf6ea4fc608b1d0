"""The commands that make and judge a detector."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from relnav.cli.options import Changes, OutFile, OutFolder, Overwrite, ScenarioOption, changes_of, usable_cores
from relnav_io.errors import InputError
from relnav_io.outputs import check_replaceable

if TYPE_CHECKING:
    from relnav._scenario import Scenario
    from relnav_geometry.sensors import Camera
    from relnav_geometry.target import Target

TargetName = Annotated[str, typer.Argument(metavar="TARGET", help="A mesh, a target file, or envisat.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N")]
Cores = Annotated[int | None, typer.Option(min=1, metavar="N", help="By default, all.")]
Renderer = Annotated[Literal["raycast", "cycles"], typer.Option(help="cycles needs the blender extra.")]
Range = Annotated[
    tuple[float, float] | None,
    typer.Option("--range", metavar="NEAR FAR", help="In metres. By default, from the target's size."),
]
ModelFile = Annotated[Path | None, typer.Option(metavar="FILE", help="By default, the scenario's or the bundled one.")]
_TRAINED_M = (18, 105)


def _setup(target: str, scenario: str | None, changes: Changes, model: Path | None = None) -> "tuple[Scenario, Target]":
    from relnav._scenario import load_scenario, resolve
    from relnav_geometry.target import load_target
    from relnav_perception.camera.model import model_markers_m

    given = changes_of(changes, target=target, **{"detector.model": model and str(model)})
    settings = load_scenario(scenario, given) if scenario else resolve({}, "the defaults", given)
    craft = load_target(target)
    if not craft.marker_names and settings.detector.model and Path(settings.detector.model).exists():
        craft = load_target(target, model_markers_m(Path(settings.detector.model), settings.detector))
    return settings, craft


def _range_m(
    given: tuple[float, float] | None, envisat_m: tuple[float, float], camera: "Camera", craft: "Target"
) -> tuple[float, float]:
    """By default, the ranges at which this target fills this camera as ENVISAT fills the default one at `envisat_m`."""
    from relnav_geometry.target import load_target

    if given and not 0 < given[0] <= given[1] < float("inf"):
        raise InputError("--range: give the nearest and then the farthest, in metres")
    scale = craft.size_m / load_target("envisat").size_m * camera.fx / camera.width
    return given or (round(envisat_m[0] * scale, 2), round(envisat_m[1] * scale, 2))


def target(
    mesh: Annotated[Path, typer.Argument(help="OBJ, STL, PLY or glTF.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a folder named after the mesh.")] = None,
    units: Annotated[Literal["m", "cm", "mm", "in", "ft"], typer.Option(help="Of the mesh.")] = "m",
    mass: Annotated[float, typer.Option(min=1e-6, metavar="KG")] = 1000.0,
    markers: Annotated[int, typer.Option(min=6, max=52, metavar="N", help="How many corners to propose.")] = 18,
    overwrite: Overwrite = False,
) -> None:
    """Make a target file, a picture of it and a scenario from a mesh."""
    from relnav_training.proposal import propose

    for line in propose(
        mesh, out or Path(mesh.stem.lower()), units=units, mass_kg=mass, count=markers, overwrite=overwrite
    ):
        print(line)


def dataset(
    name: TargetName,
    out: OutFolder,
    frames: Annotated[int, typer.Option(min=1, metavar="N")] = 6000,
    range_m: Range = None,
    renderer: Renderer = "raycast",
    seed: Seed = 0,
    cores: Cores = None,
    scenario: ScenarioOption = None,
    changes: Changes = None,
) -> None:
    """Render labelled images. Run it again on the same folder to resume."""
    from relnav_analysis.progress import bars
    from relnav_sim_bridge.rendering import imaging
    from relnav_training.data.dataset import Description, render
    from relnav_training.proposal import with_markers

    settings, craft = _setup(name, scenario, changes)
    craft = with_markers(craft)
    imaging.renderer(renderer)
    ranges = _range_m(range_m, _TRAINED_M, settings.camera, craft)
    description = Description(target=craft.name, camera=settings.camera, range_m=ranges, renderer=renderer, seed=seed)
    rendered = render(craft, description, out, frames, 1 if renderer == "cycles" else usable_cores(cores))
    with bars() as progress:
        for _ in progress.track(rendered, frames, description="rendering"):
            pass


def train(
    name: TargetName,
    out: OutFile,
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DATA]...", help="Your own images: labelled, or a plain folder, a video or a bag."),
    ] = None,
    minutes: Annotated[float, typer.Option(min=1e-3, help="The time budget, counted over all resumed runs.")] = 30.0,
    range_m: Range = None,
    recipe: Annotated[
        Literal["relnav", "heatmaps", "paper"],
        typer.Option(help="The last two learn from labelled images alone. paper is U-Net++ on ResNet-34."),
    ] = "relnav",
    encoder: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A ResNet-18 or -34 to start from, as safetensors.")
    ] = None,
    learning_rate: Annotated[float | None, typer.Option(min=1e-9, max=1, help="For paper. By default, 1e-4.")] = None,
    batch_size: Annotated[int | None, typer.Option(min=1, metavar="N", help="For paper. By default, 16.")] = None,
    start_from: Annotated[Path | None, typer.Option(metavar="FILE", help="A model to train further.")] = None,
    seed: Seed = 0,
    cores: Cores = None,
    scenario: ScenarioOption = None,
    changes: Changes = None,
) -> None:
    """Train a detector, export it to ONNX and judge it. Run it again to resume."""
    import importlib.util

    from relnav.cli.self_training import labeller
    from relnav_analysis.progress import bars
    from relnav_perception.camera.model import read_card
    from relnav_training.data.dataset import has_labels, labelled_images, rendered_range_m
    from relnav_training.proposal import with_markers

    if recipe != "paper" and (learning_rate or batch_size):
        raise InputError("--learning-rate and --batch-size belong to --recipe paper")
    settings, craft = _setup(name, scenario, changes, start_from)
    if out.exists():
        try:
            read_card(out, settings.detector)
        except InputError:
            raise InputError(
                f"{out}: exists, and is not a model from relnav; delete it, or choose another --out"
            ) from None
    craft, folders = with_markers(craft), [path for path in data or () if has_labels(path)]
    images = [image for folder in folders for image in labelled_images(folder, settings.camera)]
    unlabelled = [path for path in data or () if path not in folders]
    if recipe == "relnav" and not (craft.mesh and (not start_from or read_card(start_from, settings.detector).anchors)):
        recipe = "heatmaps"
    if recipe != "relnav" and (unlabelled or not images):
        fault = f"{unlabelled[0]}: has no labels" if unlabelled else "DATA: is missing"
        raise InputError(f"{fault}; a model of heat maps learns from labelled images, such as `relnav dataset` makes")
    if recipe == "heatmaps" and encoder:
        raise InputError("--encoder: our model of heat maps has no ResNet; it belongs to --recipe paper or relnav")
    labels = labeller(unlabelled, craft, scenario, changes_of(changes, target=name)) if unlabelled else None
    if not all(map(importlib.util.find_spec, ("torch", "onnx", "safetensors", "huggingface_hub"))):
        raise InputError("training needs torch, onnx, safetensors and huggingface_hub: pip install 'relnav[train]'")
    from relnav_training import heatmap_recipe
    from relnav_training import recipe as surface_recipe
    from relnav_training.networks import tasks

    camera = images[0].camera if images and not scenario else settings.camera
    ranges = _range_m(range_m or rendered_range_m(folders), _TRAINED_M, camera, craft)
    cores = usable_cores(cores)
    order = surface_recipe.Order(
        craft, camera, ranges, out, 60 * minutes, cores, seed, images, labels, start_from, encoder
    )
    with bars() as progress:
        if recipe == "relnav":
            card, verdict = surface_recipe.train(order, progress)
        else:
            paper = tasks.paper_task(encoder, learning_rate, batch_size) if recipe == "paper" else None
            card, verdict = heatmap_recipe.train(order, paper, progress)
    learnt = f", and {card.own_images} of your images" if card.own_images else ""
    checkpoints = out.with_suffix(".training")
    print(f"Wrote {out}, after {card.steps} steps{learnt}. Its checkpoints in {checkpoints} can be deleted.")
    print(verdict or "With no mesh there are no frames to judge it on. Try it with `relnav pose`.")


def evaluate(
    out: OutFolder,
    name: TargetName = "envisat",
    model: ModelFile = None,
    frames: Annotated[int, typer.Option(min=1, metavar="N", help="Lit frames.")] = 1000,
    hinged: Annotated[bool, typer.Option("--hinged/--as-drawn", help="Turn each hinge to a random angle.")] = True,
    others: Annotated[int, typer.Option(min=0, metavar="N", help="Backlit frames, and as many with no target.")] = 300,
    range_m: Range = None,
    renderer: Renderer = "raycast",
    seed: Seed = 0,
    scenario: ScenarioOption = None,
    changes: Changes = None,
) -> None:
    """Score a detector on fresh frames, and draw the worst."""
    from relnav_analysis.progress import bars
    from relnav_perception.camera.detector import Detector
    from relnav_training import evaluation
    from relnav_training.data.views import Conditions

    settings, craft = _setup(name, scenario, changes, model)
    detector, counts = Detector(craft, settings.detector), {"lit": frames, "backlit": others, "empty": others}
    conditions = Conditions(
        settings.camera, _range_m(range_m, (20, 60), settings.camera, craft), renderer=renderer, hinged=hinged
    )
    with bars() as progress:
        task = progress.add_task("evaluating", total=sum(counts.values()))
        figures = evaluation.evaluate(craft, detector, conditions, counts, seed, out, lambda: progress.advance(task))
    print(json.dumps(figures, indent=2))


def calibrate_noise(
    out: OutFile,
    scenario: Annotated[str, typer.Argument(help="Gives the target, the camera and the view.")] = "paper",
    at: Annotated[float, typer.Option(min=0, metavar="S", help="The time of the image.")] = 0.0,
    runs: Annotated[int, typer.Option(min=10, metavar="N", help="Perturbed copies.")] = 200,
    shift_px: Annotated[float, typer.Option(min=0, help="One sigma of the copies' shift.")] = 3.0,
    roll_deg: Annotated[float, typer.Option(min=0, help="One sigma of their turn.")] = 1.0,
    changes: Changes = None,
) -> None:
    """The paper's procedure for R. Writes the file for filter.noise_file, and a picture beside it."""
    from relnav._inputs import checked_target, naming
    from relnav._scenario import load_scenario
    from relnav_analysis.progress import bars
    from relnav_perception.camera.detector import Detector
    from relnav_training.noise_calibration import calibrate

    check_replaceable(out, "a noise file", b"\npooled:")
    settings = load_scenario(scenario, changes_of(changes))
    craft = checked_target(settings, scenario, simulated=True, detected=False)
    with naming(scenario):
        detector = Detector(craft, settings.detector)
    with bars() as progress:
        copies = progress.track(range(runs), description="perturbing")
        print(calibrate(settings, craft, detector, out, at_s=at, copies=copies, jitter=(shift_px, roll_deg)))


def record_errors(
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="Sequences to render, all of one target.")
    ],
    out: OutFile,
    changes: Changes = None,
) -> None:
    """Measure the detector's and the LiDAR's errors on rendered sequences, for a campaign's fast source."""
    from relnav._inputs import checked_target
    from relnav._scenario import load_scenario
    from relnav_analysis.campaign import bank
    from relnav_analysis.progress import bars

    check_replaceable(out, "a record of errors", b"format_version.npy")
    worlds = [load_scenario(name, {**changes_of(changes), "filter.use_image": False}) for name in scenarios]
    if len({world.target for world in worlds}) > 1:
        raise InputError("the scenarios name different targets")
    craft, *_ = (checked_target(world, name, simulated=True) for world, name in zip(worlds, scenarios, strict=True))
    with bars() as progress:
        frames = (frame for world in worlds for frame in bank.frames(world, craft))
        most = sum(world.duration_s * world.camera.rate_hz for world in worlds)
        count = bank.write_bank(out, craft, progress.track(frames, most, description="recording"))
    print(f"Wrote {out}: {count} frames.")


COMMANDS = (target, dataset, train, evaluate, calibrate_noise, record_errors)
