"""Write trained networks as one ONNX file."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from relnav_perception.camera.model import CARD_KEY, MARGIN, Card
from relnav_training.networks.architectures import Refiner
from relnav_training.networks.fitting import Trainer

_OPSET = 17  # ONNX Runtime 1.23, which ROS 2 Jazzy's users get, loads this


class _SideBySide(nn.Module):
    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Take each network's images, and then the refiner's margin."""
        *images, margin = inputs
        return tuple(
            network(x, margin)[0] if isinstance(network, Refiner) else network(x)
            for network, x in zip(self.networks, images, strict=True)
        )


def export(trainers: Sequence[Trainer[Any]], card: Card, path: Path) -> None:
    names, buffer = [trainer.task.name for trainer in trainers], io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            _SideBySide([trainer.network for trainer in trainers]).cpu().eval(),
            (*(torch.zeros(1, *trainer.task.input_shape) for trainer in trainers), torch.tensor(0)),
            buffer,  # type: ignore[arg-type]
            input_names=[*names, MARGIN],
            output_names=[f"{name}_out" for name in names],
            dynamic_axes={name: {0: f"{name}_n", 2: f"{name}_h", 3: f"{name}_w"} for name in names},
            opset_version=_OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    for node in model.graph.node:
        node.doc_string = ""  # the tracer's notes hold paths of the training machine
    if any(given.name == MARGIN for given in model.graph.input):  # a default makes it optional
        model.graph.initializer.append(onnx.helper.make_tensor(MARGIN, onnx.TensorProto.INT64, (), [0]))
    _write(model, card, path)


def relabel(path: Path, card: Card) -> None:
    _write(onnx.load_from_string(path.read_bytes()), card, path)


def _write(model: onnx.ModelProto, card: Card, path: Path) -> None:
    onnx.helper.set_model_props(model, {CARD_KEY: card.model_dump_json()})
    path.write_bytes(model.SerializeToString())
