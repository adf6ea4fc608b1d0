"""The physical bounds of the calibrations. An estimate that leaves them has absorbed a fault."""

from collections.abc import Iterator

import numpy as np

from relnav_filter.core.blocks import Belief, Block
from relnav_filter.tracking.revision import Hypothesis, Restart


def past_bounds(blocks: list[Block], belief: Belief) -> list[Block]:
    """Give those of the blocks that have a term further from its stated value than it can be."""
    return [block for block in blocks if (abs(belief[block.name] - block.mean) > block.bounds).any()]


def forgotten(block: Block) -> Iterator[Restart]:
    """Put a calibration back to what was stated, so that the fault shows in the sensor's readings again."""
    hypothesis = Hypothesis("a calibration outside its physical bounds", (block.name,))
    for term, (value, sigma) in enumerate(zip(block.mean, np.sqrt(block.covariance.diagonal()), strict=True)):
        yield Restart(hypothesis, block.name, term, float(value), float(sigma))
