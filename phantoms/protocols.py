"""Named PET scans of a head, each with its truth: the same reconstruction of expected counts."""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.simulate.anatomy import TRACERS, Head
from neurotpst.simulate.phantom import Phantom
from neurotpst.simulate.scanner import BRAIN_MM3
from phantoms.scanner import Reconstruction, Scanner, rotated


class Protocol(NamedTuple):
    """A tracer of `TRACERS`, millions of true counts, and their reconstruction."""

    tracer: str
    million_counts: float
    how: Reconstruction


PROTOCOLS = {
    "osem": Protocol("fdg", 12, Reconstruction()),
    "clean": Protocol("fdg", 150, Reconstruction()),
    "unfiltered": Protocol("fdg", 60, Reconstruction(filter_fwhm=0)),
    "psf": Protocol("fdg", 12, Reconstruction(iterations=6, models_blur=True, filter_fwhm=2)),
    "amyloid": Protocol(
        "amyloid", 10, Reconstruction(iterations=3, filter_fwhm=5, axial_taps=True)
    ),
    "fbp": Protocol("amyloid", 20, Reconstruction("fbp", filter_fwhm=0, axial_taps=True)),
    "resampled": Protocol(
        "amyloid", 10, Reconstruction(iterations=3, filter_fwhm=3, rotation=(9, 3, 5))
    ),
    "high-count": Protocol("fdg", 1500, Reconstruction(iterations=6, filter_fwhm=2)),
}


def reconstructed(
    head: Head, protocol: Protocol, seeds: tuple[int, ...] = (0,), activity: Floats | None = None
) -> list[Phantom]:
    """One scan for each seed. `activity` replaces the tracer's own, on the scan's grid."""
    voxel_size, how = np.array(head.voxel, float), protocol.how
    scanner, mask = Scanner(head.density, voxel_size), head.mask
    activity = head.uptake(TRACERS[protocol.tracer]) if activity is None else activity
    counts = 1e6 * protocol.million_counts * np.count_nonzero(head.brain) / BRAIN_MM3
    if how.rotation:
        mask = rotated(mask.astype(np.float32), voxel_size, how.rotation) > 0.5
    truth = scanner.scan(activity, counts, how, None)
    scale = truth[mask].mean()
    return [
        Phantom(truth / scale, scanner.scan(activity, counts, how, seed) / scale, mask, head.affine)
        for seed in seeds
    ]
