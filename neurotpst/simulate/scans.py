"""PET scans of a head, each with its truth: the same reconstruction of expected counts."""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.simulate.anatomy import TRACERS, Head
from neurotpst.simulate.phantom import Phantom
from neurotpst.simulate.scanner import Reconstruction, Scanner, rotated

# A scan's counts are for a brain of this many mm³. A smaller one gets its share.
_BRAIN_MM3 = 1.9e6


class Protocol(NamedTuple):
    """A tracer of `TRACERS`, millions of true counts, and their reconstruction."""

    tracer: str
    million_counts: float
    how: Reconstruction


OSEM = Protocol("fdg", 12, Reconstruction())


def reconstructed(
    head: Head, protocol: Protocol, seeds: tuple[int, ...] = (0,), activity: Floats | None = None
) -> list[Phantom]:
    """One scan for each seed. `activity` replaces the tracer's own, on the scan's grid."""
    voxel_size, how = np.array(head.voxel, float), protocol.how
    scanner, mask = Scanner(head.density, voxel_size), head.mask
    activity = head.uptake(TRACERS[protocol.tracer]) if activity is None else activity
    counts = 1e6 * protocol.million_counts * np.count_nonzero(head.brain) / _BRAIN_MM3
    if how.rotation:
        mask = rotated(mask.astype(np.float32), voxel_size, how.rotation) > 0.5
    truth = scanner.scan(activity, counts, how, None)
    scale = truth[mask].mean()
    return [
        Phantom(truth / scale, scanner.scan(activity, counts, how, seed) / scale, mask, head.affine)
        for seed in seeds
    ]
