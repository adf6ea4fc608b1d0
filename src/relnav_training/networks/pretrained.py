"""Start an encoder from a ResNet that was trained on ImageNet."""

import logging
import re
from pathlib import Path

import safetensors.torch
import torch
from huggingface_hub import hf_hub_download
from torch import nn

from relnav_io.errors import InputError, first_line
from relnav_io.files import check_file

_THEIR_LAYERS = {
    "body.0.0": "conv1",
    "body.0.1": "bn1",
    "body.1.0": "conv2",
    "body.1.1": "bn2",
    "skip.0": "downsample.0",
    "skip.1": "downsample.1",
}
_LEAST_BLOCKS = 2
"""Each stage of a ResNet-18 has this many blocks, so a file that lacks one of them is no ResNet."""
_RESNET = "timm/resnet18.a1_in1k"
_WEIGHTS = "model.safetensors"
_GREY_MIX = (0.8, 0.5)
"""The weights of our two input channels in the grey image that the pretrained stem expects."""


def _their_name(ours: str) -> tuple[str, int]:
    """Return what torchvision and timm call one of the encoder's tensors, and which block of its stage holds it."""
    if block := re.fullmatch(r"(\d)\.(?:1\.)?(\d)\.((?:body|skip)[.\d]+)\.(\w+)", ours):
        stage, index, layer, tensor = block.groups()
        return f"layer{stage}.{index}.{_THEIR_LAYERS[layer]}.{tensor}", int(index)
    return ours.replace("0.0.", "conv1.").replace("0.1.", "bn1."), 0


def load_encoder(stages: nn.Module, path: Path) -> None:
    """`path` holds a ResNet-34, or a ResNet-18: the blocks that it lacks then start as the identity.

    A stem of two channels takes a mix of them for the grey that the ResNet would have seen.
    """
    check_file(path, "model bytes")
    try:
        theirs = safetensors.torch.load_file(path)
    except Exception as error:  # safetensors' errors share no base class with OSError
        raise InputError(f"{path}: not a safetensors file ({first_line(error)})") from None
    tensors = stages.state_dict()
    if tensors["0.0.weight"].shape[1] == len(_GREY_MIX) and (stem := theirs.get("conv1.weight")) is not None:
        theirs["conv1.weight"] = stem.sum(1, keepdim=True) * torch.tensor(_GREY_MIX)[:, None, None]
    with torch.no_grad():
        for ours, tensor in tensors.items():
            name, block = _their_name(ours)
            if name in theirs and theirs[name].shape == tensor.shape:
                tensor.copy_(theirs[name])
            elif name in theirs or (block < _LEAST_BLOCKS and tensor.is_floating_point()):
                raise InputError(f"{path}: not a ResNet-34 or ResNet-18: it has no {name} of {list(tensor.shape)}")
            elif name.endswith("bn2.weight"):
                tensor.zero_()


def download_resnet() -> Path | None:
    """Fetch the weights from the hub or its local cache. If that fails, warn and return None."""
    try:
        return Path(hf_hub_download(_RESNET, _WEIGHTS))
    except Exception as error:  # the hub's and its HTTP client's errors share no base class
        logging.getLogger("relnav").warning(
            "could not get the weights of %s (%s). Copy %s from https://huggingface.co/%s and give it with --encoder. "
            "Going on from random weights, which learn more slowly",
            *(_RESNET, type(error).__name__, _WEIGHTS, _RESNET),
        )
        return None
