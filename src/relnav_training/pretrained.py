"""Start the paper's encoder from a ResNet that was trained on ImageNet."""

import re
from pathlib import Path

import safetensors.torch
import torch

from relnav_io.errors import InputError, first_line
from relnav_io.files import check_file
from relnav_training.networks import HeatMaps

_THEIR_LAYERS = {
    "body.0.0": "conv1",
    "body.0.1": "bn1",
    "body.1.0": "conv2",
    "body.1.1": "bn2",
    "skip.0": "downsample.0",
    "skip.1": "downsample.1",
}
_LEAST_BLOCKS = 2


def _their_name(ours: str) -> tuple[str, int]:
    """What torchvision and timm call one of the encoder's tensors, and which block of its stage holds it."""
    if block := re.fullmatch(r"(\d)\.(?:1\.)?(\d)\.((?:body|skip)[.\d]+)\.(\w+)", ours):
        stage, index, layer, tensor = block.groups()
        return f"layer{stage}.{index}.{_THEIR_LAYERS[layer]}.{tensor}", int(index)
    return ours.replace("0.0.", "conv1.").replace("0.1.", "bn1."), 0


def load_encoder(network: HeatMaps, path: Path) -> None:
    """`path` holds a ResNet-34, or a ResNet-18: the blocks that it lacks then start as the identity."""
    check_file(path, "model bytes")
    try:
        theirs = safetensors.torch.load_file(path)
    except Exception as error:  # safetensors' errors share no base class with OSError
        raise InputError(f"{path}: not a safetensors file ({first_line(error)})") from None
    with torch.no_grad():
        for ours, tensor in network.stages.state_dict().items():
            name, block = _their_name(ours)
            if name in theirs and theirs[name].shape == tensor.shape:
                tensor.copy_(theirs[name])
            elif name in theirs or (block < _LEAST_BLOCKS and tensor.is_floating_point()):
                raise InputError(f"{path}: not a ResNet-34 or ResNet-18: it has no {name} of {list(tensor.shape)}")
            elif name.endswith("bn2.weight"):
                tensor.zero_()
