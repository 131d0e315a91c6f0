"""A PET scan with its segmentation into parcels, whose truth is the uptake before the blur."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.simulate.anatomy import GREY, OTHER, TRACERS, WHITE, Head
from neurotpst.simulate.phantom import Phantom
from neurotpst.simulate.scanner import BRAIN_MM3
from phantoms.protocols import Protocol
from phantoms.scanner import Scanner

# The labels of a small nucleus and of the first parcel of grey matter. WHITE and OTHER keep theirs.
NUCLEUS, FIRST_PARCEL = 4, 10
# Like the counts, the parcels and the spots are for a whole brain. A smaller one gets its share.
_N_PARCELS, _N_SPOTS = 116, 6
_BETWEEN_PARCELS, _WITHIN_PARCELS, _DRIFT_MM = 0.15, 0.1, 12
_SPOT_MM, _SPOT_FACTORS, _NUCLEUS_MM = 14, (1.6, 0.5), 16


@dataclass(frozen=True, eq=False)
class Parcelled:
    """The `scans` of a `head`, with the `labels` and the true `activity` of its 1 mm voxels.

    On the scans' grid, each of the `spots` is a hot or cold place that the labels lack.
    """

    head: Head
    labels: Ints
    activity: Floats
    scans: list[Phantom]
    spots: list[Bools]

    @property
    def labels_img(self) -> nib.Nifti1Image:
        """The segmentation, on its own grid."""
        return nib.Nifti1Image(self.labels.astype(np.int16), self.head.fine_affine)

    def true_means(self, labels: Ints) -> Floats:
        """Return the uptake of each of these `labels`."""
        flat = self.labels.ravel()
        return np.asarray(
            np.bincount(flat, self.activity.ravel())[labels] / np.bincount(flat)[labels]
        )


def parcelled(
    head: Head,
    protocol: Protocol,
    seeds: tuple[int, ...] = (0,),
    parcels: Ints | None = None,
    labels_fluid: bool = True,
    has_spots: bool = True,
    nucleus: float | None = None,
) -> Parcelled:
    """Scan a head whose uptake differs between its parcels, and drifts within them.

    `parcels` numbers the grey matter from 0, by default at random. Without `labels_fluid`, fluid
    and scalp are unlabelled. `nucleus` is a small region's uptake over that of grey matter.
    """
    rng, share = np.random.default_rng(0), np.count_nonzero(head.brain) / BRAIN_MM3
    grey, labels = np.argwhere(head.tissues == GREY), head.tissues.astype(np.int16)
    centres = grey[rng.choice(len(grey), max(round(_N_PARCELS * share), 8), replace=False)]
    own = KDTree(centres).query(grey)[1] if parcels is None else parcels[tuple(grey.T)]
    labels[tuple(grey.T)] = FIRST_PARCEL + own
    levels = np.zeros(labels.max() + 1, np.float32)
    of_grey, levels[WHITE], levels[OTHER] = TRACERS[protocol.tracer]
    levels[FIRST_PARCEL:] = of_grey * np.exp(
        rng.normal(0, _BETWEEN_PARCELS, len(levels) - FIRST_PARCEL)
    )
    if nucleus is not None:
        middle = grey[np.linalg.norm(grey - grey.mean(axis=0), axis=1).argmin()]
        labels[_ball(labels.shape, middle, _NUCLEUS_MM)], levels[NUCLEUS] = (
            NUCLEUS,
            nucleus * of_grey,
        )

    coarse = rng.standard_normal([n // 4 + 1 for n in labels.shape])
    drift = ndimage.zoom(ndimage.gaussian_filter(coarse, _DRIFT_MM / 4), 4, order=1)
    drift = drift[tuple(map(slice, labels.shape))].astype(np.float32)
    activity, spots = levels[labels] * (1 + _WITHIN_PARCELS * drift / drift.std()), []
    for number, centre in enumerate(centres[: max(round(_N_SPOTS * share), 2)]):
        spot = _ball(labels.shape, centre, _SPOT_MM) & (labels >= FIRST_PARCEL)
        activity[spot] *= _SPOT_FACTORS[number % 2] if has_spots else 1
        spots.append(np.asarray(head.averaged(spot) > 0.5))

    scanner, truth = Scanner(head.density, np.array(head.voxel, float)), head.averaged(activity)
    counts = 1e6 * protocol.million_counts * share
    noisy = (scanner.scan(truth, counts, protocol.how, seed) for seed in seeds)
    scans = [Phantom(truth, each, head.mask, head.affine) for each in noisy]
    return Parcelled(head, labels * (labels_fluid | (labels != OTHER)), activity, scans, spots)


def _ball(shape: tuple[int, ...], centre: Ints, diameter: float) -> Bools:
    x, y, z = np.ix_(*(np.arange(n) - c for n, c in zip(shape, centre, strict=True)))
    return np.asarray(x**2 + y**2 + z**2 <= (diameter / 2) ** 2)
