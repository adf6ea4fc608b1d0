"""Starting from a finished model, whose batch normalisations were folded into its convolutions on export."""

from collections.abc import Sequence
from pathlib import Path

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from relnav_io.errors import InputError


def _layers_of(model: onnx.ModelProto, network: str) -> list[Sequence[Tensor]]:
    """Return the weight and the bias of each convolution and linear layer after that input, in the order they run."""
    stored = {tensor.name: torch.tensor(numpy_helper.to_array(tensor)) for tensor in model.graph.initializer}
    reached, layers = {network}, list[Sequence[Tensor]]()
    for node in model.graph.node:
        if node.op_type == "Identity" and node.input[0] in stored:
            stored[node.output[0]] = stored[node.input[0]]
        elif reached.intersection(node.input):
            reached.update(node.output)
            if node.op_type in ("Conv", "Gemm"):
                layers.append([stored[name] for name in node.input[1:]])
    return layers


@torch.no_grad()
def load_model(network: nn.Module, name: str, path: Path, inputs: Tensor) -> None:
    """Each normalisation is set to undo itself on `inputs`, so that the network starts as the model ends."""
    layers, biases = iter(_layers_of(onnx.load(path), name)), []

    def take_weights(module: nn.Module, _: object) -> None:
        assert isinstance(module, nn.Conv2d | nn.Linear)
        weight, bias = next(layers, (torch.empty(0), torch.empty(0)))
        if weight.shape != module.weight.shape:
            raise InputError(f"{path}: its {name} has another shape; it must be of this recipe, with as many markers")
        module.weight.copy_(weight)
        biases.append(bias.to(weight.device if module.bias is None else module.bias.device))
        if module.bias is not None:
            module.bias.copy_(bias)

    def unfold(module: nn.Module, given: tuple[Tensor]) -> None:
        assert isinstance(module, nn.BatchNorm2d)
        variance, mean = torch.var_mean(given[0], (0, 2, 3))
        module.get_buffer("running_mean").copy_(mean)
        module.get_buffer("running_var").copy_(variance)
        module.weight.copy_((variance + module.eps).sqrt())
        module.bias.copy_(mean + biases[-1].to(mean.device))

    hooks = [
        module.register_forward_pre_hook(unfold if isinstance(module, nn.BatchNorm2d) else take_weights)
        for module in network.modules()
        if isinstance(module, nn.Conv2d | nn.Linear | nn.BatchNorm2d)
    ]
    network.eval()(inputs.to(next(network.parameters()).device))
    network.train()
    for hook in hooks:
        hook.remove()
