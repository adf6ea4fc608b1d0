"""TinyCornerNET's three networks, and the paper's one."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from relnav_perception.camera.windows import PATCH_PX


def _conv(inputs: int, outputs: int, stride: int = 1, size: int = 3, *, relu: bool = True) -> nn.Sequential:
    layers = [nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=False), nn.BatchNorm2d(outputs)]
    return nn.Sequential(*layers, nn.ReLU(inplace=True)) if relu else nn.Sequential(*layers)


def _double(x: Tensor) -> Tensor:
    return functional.interpolate(x, scale_factor=2.0)


def _inner(x: Tensor, margin: Tensor | int) -> Tensor:
    end = x.shape[3] - margin
    return x[:, :, margin:end, margin:end]


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.body = nn.Sequential(_conv(inputs, outputs, stride), _conv(outputs, outputs, relu=False))
        self.skip = nn.Identity() if (inputs, stride) == (outputs, 1) else _conv(inputs, outputs, stride, 1, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.body(x) + self.skip(x))


class _Nested(nn.Module):
    """The U-Net++ decoder: node (level, k) reads every earlier node of its level and node (level + 1, k - 1)."""

    def __init__(self, encoded: Sequence[int], decoded: Sequence[int], *, light: bool) -> None:
        """A light node squeezes with a 1x1 convolution, and only the last of each level goes on to a 3x3."""
        super().__init__()
        self.levels = len(encoded)
        self.nodes = nn.ModuleDict()
        for k in range(1, self.levels):
            for level in range(self.levels - k):
                width = decoded[level]
                inputs = encoded[level] + (k - 1) * width + (encoded if k == 1 else decoded)[level + 1]
                layers = [_conv(inputs, width, size=1 if light else 3)]
                if not light or level + k == self.levels - 1:
                    layers.append(_conv(width, width))
                self.nodes[f"{level}_{k}"] = nn.Sequential(*layers)

    def forward(self, features: list[Tensor]) -> Tensor:
        rows = [[feature] for feature in features]
        for k in range(1, self.levels):
            for level in range(self.levels - k):
                inputs = torch.cat([*rows[level], _double(rows[level + 1][k - 1])], 1)
                rows[level].append(self.nodes[f"{level}_{k}"](inputs))
        return rows[0][-1]


class HeatMaps(nn.Module):
    """An encoder's stages under a U-Net++ decoder."""

    def __init__(self, stages: Sequence[nn.Module], decoder: _Nested, head: nn.Module) -> None:
        super().__init__()
        self.stages, self.decoder, self.head = nn.ModuleList(stages), decoder, head

    def forward(self, x: Tensor) -> Tensor:
        features = []
        for stage in self.stages:
            x = stage(x)
            features.append(x)
        logits: Tensor = self.head(self.decoder(features))
        return logits.float()


def _head(inputs: int, maps: int, size: int = 1) -> nn.Conv2d:
    head = nn.Conv2d(inputs, maps, size, padding=size // 2)
    assert head.bias is not None
    nn.init.constant_(head.bias, -4.0)  # nearly all of a map is background
    return head


def detection_network(channels: int) -> HeatMaps:
    """Build the network that maps the whole frame, reduced, to where the target is."""
    stages = [
        _conv(channels, 16, 4, 6),
        _conv(16, 32, 2),
        _conv(32, 32, 2),
        nn.Sequential(_conv(32, 48, 2), _Residual(48, 48)),
    ]
    return HeatMaps(stages, _Nested((16, 32, 32, 48), (16, 16, 32), light=True), _head(16, 1))


def keypoint_network(markers: int) -> HeatMaps:
    """Build the network that maps a crop to one heat map for each marker, hidden ones too."""
    stages = [
        nn.Sequential(_conv(1, 32, 4, 8), _conv(32, 32)),
        nn.Sequential(_conv(32, 64, 2), _conv(64, 64)),
        nn.Sequential(_conv(64, 96, 2), _Residual(96, 96)),
        nn.Sequential(_conv(96, 160, 2), _Residual(160, 160), _Residual(160, 160)),
    ]
    return HeatMaps(stages, _Nested((32, 64, 96, 160), (32, 64, 96), light=True), _head(32, markers))


def _resnet_stages(channels: int, blocks: Sequence[int], stem: int = 64) -> list[nn.Module]:
    """Build a ResNet's stem, and a stage for each of those numbers of blocks."""
    stages: list[nn.Module] = [_conv(channels, stem, 2, 7)]
    for n, count in enumerate(blocks):
        width = stem << n
        first = _Residual(width // 2, width, 2) if n else _Residual(width, width)
        stage = nn.Sequential(first, *(_Residual(width, width) for _ in range(count - 1)))
        stages.append(stage if n else nn.Sequential(nn.MaxPool2d(3, 2, 1), stage))
    return stages


def paper_network(markers: int) -> HeatMaps:
    """U-Net++ on ResNet-34, with heat maps at the input's size."""
    stages = _resnet_stages(3, (3, 4, 6, 3))
    head = nn.Sequential(nn.Upsample(scale_factor=2.0), _conv(32, 16), _conv(16, 16), _head(16, markers, 3))
    return HeatMaps(stages, _Nested((64, 64, 128, 256, 512), (32, 64, 128, 256), light=False), head)


class CorrespondenceNetwork(nn.Module):
    """Gives each cell of a crop a logit that it shows the target, and a logit and an offset for each anchor.

    The encoder is the first two stages of a ResNet-18.
    """

    def __init__(self, anchors: int, width: int = 64) -> None:
        """Only the usual `width` takes a ResNet's weights."""
        super().__init__()
        double, triple = 2 * width, 3 * width
        self.encoder = nn.ModuleList(_resnet_stages(2, (2, 2), width))
        self.middle = nn.Sequential(_conv(double, double, 2), _Residual(double, double))
        self.coarse = nn.Sequential(_conv(double, triple, 2), _Residual(triple, triple))
        self.up_middle = nn.Sequential(_conv(double + triple, double, size=1), _conv(double, double))
        self.up_second = nn.Sequential(_conv(double + double, width, size=1), _conv(width, width))
        self.up_first = _conv(width + width, width, size=1)
        self.head = nn.Conv2d(width, 1 + 4 * anchors, 1)

    @torch.no_grad()
    def freeze_encoder(self, images: Tensor) -> None:
        """Its normalisations take the statistics of those images, and are folded into its convolutions."""
        pairs = [m for m in self.encoder.modules() if isinstance(m, nn.Sequential) and isinstance(m[0], nn.Conv2d)]
        for pair in pairs:
            pair[1].momentum = 0.75  # type: ignore[assignment]
        nn.Sequential(*self.encoder)(images)
        for pair in pairs:
            pair[0], pair[1] = fuse_conv_bn_eval(pair[0].eval(), pair[1].eval()), nn.Identity()  # type: ignore[type-var, arg-type]
        self.encoder.requires_grad_(False)

    def encoded(self, x: Tensor) -> tuple[Tensor, Tensor]:
        first = self.encoder[1](self.encoder[0](x))
        return first, self.encoder[2](first)

    def decoded(self, first: Tensor, second: Tensor) -> Tensor:
        middle = self.middle(second)
        x = self.up_middle(torch.cat([middle, _double(self.coarse(middle))], 1))
        x = self.up_second(torch.cat([second, _double(x)], 1))
        features: Tensor = self.up_first(torch.cat([first, functional.interpolate(x, None, 2.0, "bilinear")], 1))
        return features

    def forward(self, x: Tensor) -> Tensor:
        maps: Tensor = self.head(self.decoded(*self.encoded(x)))
        return maps.float()


class Refiner(nn.Module):
    """Takes a patch and a sketch of the corner to look for, and gives where that corner is and how well it is known."""

    cells: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.fine = nn.Sequential(_conv(3, 32, 2, 6), _conv(32, 32))
        self.middle = nn.Sequential(_conv(32, 48, 2), _conv(48, 48))
        self.coarse = nn.Sequential(_conv(48, 64, 2), _conv(64, 64))
        self.whole = nn.Sequential(nn.Flatten(), nn.Linear(64 * (PATCH_PX // 8) ** 2, 128), nn.ReLU())
        self.gates = nn.Linear(128, 80)
        self.up_middle = _conv(48 + 64, 48, size=1)
        self.up_fine = nn.Sequential(_conv(32 + 48, 32, size=1), _conv(32, 32))
        self.maps = nn.Conv2d(32, 3, 1)
        self.judge = nn.Sequential(nn.Linear(128 + 32 + 3, 96), nn.ReLU(), nn.Linear(96, 4))
        along = 2.0 * torch.arange(PATCH_PX // 2) + 1 - PATCH_PX / 2
        self.register_buffer("cells", torch.stack(torch.meshgrid(along, along, indexing="xy")).flatten(1))

    def forward(self, x: Tensor, margin: Tensor | int = 0) -> tuple[Tensor, Tensor]:
        """Return each patch's (du, dv, log a, log b, c, score logit), and the heat map's logits.

        The covariance is L L' with L = [[a, 0], [c b, b]]. The heat map leaves out a `margin` on each side, in
        cells of 8 pixels. Training uses none.
        """
        fine = self.fine(x)
        middle = self.middle(fine)
        coarse = self.coarse(middle)
        whole = self.whole(coarse)
        gates = 2 * torch.sigmoid(self.gates(whole))[:, :, None, None]
        coarse, middle, fine = _inner(coarse, margin), _inner(middle, 2 * margin), _inner(fine, 4 * margin)
        middle = self.up_middle(torch.cat([middle * gates[:, :48], _double(coarse)], 1))
        fine = self.up_fine(torch.cat([fine * gates[:, 48:], _double(middle)], 1))
        maps = self.maps(fine).float().flatten(2)
        with torch.autocast(x.device.type, enabled=False):
            cells = _inner(self.cells.view(1, 2, PATCH_PX // 2, PATCH_PX // 2), 4 * margin).flatten(2)
            heat, votes = torch.softmax(maps[:, :1], 2), cells + maps[:, 1:]
            offset = (heat * votes).sum(2)
            spread = torch.log((heat * (votes - offset[:, :, None]) ** 2).sum(2) + 0.01)
            reach = offset.abs().amax(1, keepdim=True) / 8
            evidence = [
                whole.float(),
                (heat.detach() * fine.float().flatten(2)).sum(2),
                spread.detach(),
                reach.detach(),
            ]
            return torch.cat([offset, self.judge(torch.cat(evidence, 1))], 1), maps[:, 0]
