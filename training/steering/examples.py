"""Scans as the network sees them, and the patches that it is trained on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.filters import local_mean
from neurotpst.volume.steering.view import View, thinned, thinning_sds
from training.scans.anatomy import log_uniform
from training.steering.scans import Scan

# An error inside a spot counts this many times, since losing a lesion is the worst fault.
_WEIGHT_OF_SPOTS = 3
# In this share of the scans whose noise is told, the network sees less than the fit gets.
# That teaches it to smooth as if there were more, which is what --strength asks.
_OVERSTATED = 0.25


def noise_level(scan: Scan) -> Floats:
    """A volume of the model's noise SD."""
    level = np.ones(scan.region.shape, np.float32)
    level[scan.noise.mask] = np.maximum(scan.noise.sd, 1e-6 * scan.truth.std())
    return level


def loss_weights(scan: Scan, of_spots: float = _WEIGHT_OF_SPOTS) -> Floats:
    """A volume of what each voxel's error counts."""
    return np.asarray(1 + (of_spots - 1.0) * scan.spots)


@dataclass(frozen=True, eq=False)
class Example:
    """Volumes on the network's grid, in units of the model's mean noise.

    `maps` has its channels last. `values` are filled in where they are not `known`. `weights` are
    the loss's.
    """

    inside: Bools
    maps: Floats
    values: Floats
    known: Bools
    truth: Floats
    weights: Floats
    sharpening: float
    by_axis: Floats
    overall: Floats

    @classmethod
    def of(cls, scan: Scan, number: int) -> Self:
        """All of the region of the `scan` that has this `number`."""
        rng, shown = np.random.default_rng([number, 4]), scan.noisy
        if not scan.noise.uncertainty and rng.random() < _OVERSTATED:
            shown = scan.truth + (shown - scan.truth) / np.float32(log_uniform(rng, 1.2, 8))
        region, level = scan.region, noise_level(scan)
        view = View.of(
            region,
            shown[region],
            level[region],
            scan.noise,
            scan.voxel_size,
            scan.strides,
            scan.sharpening,
        )
        maps = np.zeros((*view.inside.shape, view.maps.shape[1]), np.float16)
        maps[view.inside] = view.maps[1:]
        known = region & ~np.isnan(scan.noisy)
        noisy, centre, unit = (
            np.nan_to_num(scan.noisy),
            scan.truth[region].mean(),
            level[region].mean(),
        )
        values = np.where(known, noisy, local_mean(noisy, known, 1.5))

        def seen(volume: Floats | Bools) -> Floats:
            total, cover = (
                thinned(each, thinning_sds(scan.strides), scan.strides)
                for each in (volume * region, region)
            )
            return np.asarray(total / np.maximum(cover, 1e-6))

        return cls(
            view.inside,
            maps,
            seen((values - centre) / unit),
            seen(known) > 0.5,
            seen((scan.truth - centre) / unit),
            seen(loss_weights(scan)).astype(np.float16),
            scan.sharpening,
            view.by_axis,
            view.overall,
        )

    @property
    def facts(self) -> Floats:
        """As a `View` has them."""
        return View(self.inside, self.maps, self.by_axis, self.overall).facts

    def patch(self, rng: Generator, shape: tuple[int, int, int]) -> Self:
        """A box around a random voxel, mirrored at random, and padded to `shape` if need be."""
        centre = np.unravel_index(rng.choice(np.flatnonzero(self.inside)), self.inside.shape)
        spare = np.subtract(self.inside.shape, shape)
        firsts = np.clip(np.subtract(centre, np.array(shape) // 2), 0, np.maximum(spare, 0))
        box = tuple(slice(first, first + n) for first, n in zip(firsts, shape, strict=True))
        mirrored = tuple(np.flatnonzero(rng.random(3) < 0.5))

        def cut(volume: np.ndarray) -> np.ndarray:
            padding = [(0, max(-n, 0)) for n in spare] + [(0, 0)] * (volume.ndim - 3)
            return np.pad(np.flip(volume[box], mirrored), padding)

        return replace(self, **{name: cut(getattr(self, name)) for name in _VOLUMES})

    def turned(self, axes: tuple[int, ...]) -> Self:
        """With its axes in another order."""
        volumes = {name: np.moveaxis(getattr(self, name), axes, (0, 1, 2)) for name in _VOLUMES}
        return replace(self, by_axis=self.by_axis[:, axes], **volumes)


_VOLUMES = "inside", "maps", "values", "known", "truth", "weights"
