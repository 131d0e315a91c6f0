"""Everything that a run reads, checked and, but for the guide, brought onto one grid."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints, RunningMean
from neurotpst.errors import InputError
from neurotpst.image.atlas import NamedAtlas, load_atlas
from neurotpst.image.masking import choose_mask
from neurotpst.image.reading import Companion, Frame, Reader
from neurotpst.image.window import Window
from neurotpst.imagefiles.resampling import Resampler
from neurotpst.imagefiles.scan import Scan, load_scan
from neurotpst.masks.given import labels_on_grid
from neurotpst.masks.segmentation import Segmentation
from neurotpst.options import OPTIONS, Settings
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import progress, warn
from neurotpst.volume.stages.guide.anatomy import Anatomy

if TYPE_CHECKING:
    from neurotpst.image.matching.registration import Registered

_LEAST_SHARE_COVERED = 0.9
_COMPANIONS = "replicate", "missing", "reference", "noise_sd"


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the `reader` reads, with its boolean `mask` and whole `labels` as canonical arrays.

    `mask_source` is "auto", "mni152", "labels", "all", or the name of the user's mask.
    `paths` are the files that were read, and `names` what messages call them.
    For `--psf` the labels are held as `tissues` instead, since they bound no fit.
    `frame_times` are each frame's start and end, where the regions need them, and `fields` are
    those of the image's sidecar that go into the output's.
    """

    reader: Reader
    mask: Bools
    mask_source: str
    labels: Ints | None
    tissues: "Registered | None"
    guide: Anatomy | None
    atlas: NamedAtlas | None
    paths: tuple[Path, ...]
    names: tuple[str, ...]
    _held: list[Frame] | None = None
    frame_times: list[tuple[float, float]] | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    _outside: list[Floats] | None = None

    @property
    def scan(self) -> Scan:
        """The image."""
        return self.reader.scan

    @property
    def n_frames(self) -> int:
        """1 for a single volume."""
        return self.scan.n_frames

    @property
    def n_voxels(self) -> int:
        """The number of voxels in the mask."""
        return int(np.count_nonzero(self.mask))

    def frames(self) -> Iterator[Frame]:
        """Stream the frames, from the file unless they are held. A series' may be all NaN."""
        if self._held is None:
            return self.reader.frames(self.mask)
        return (frame.cast(np.float64) for frame in self._held)

    def holding_frames(self, mean: RunningMean | None = None) -> Self:
        """The same, with a series' masked frames in memory, so that its files are read once.

        The whole volumes are added to any `mean` on the way.
        """
        if self._held is not None:
            if mean:
                mean.add(self.scan.volume())
            return self
        n_vectors = self.n_frames * (1 + len(self.reader.companions.keys() - {"missing"}))
        check_memory(
            4 * n_vectors * self.n_voxels,
            f"Reading {self.n_frames:,} frames",
            "Give it more, or give a smaller mask or fewer frames.",
        )
        frames = self.reader.frames(self.mask, mean)
        # The output is no more precise.
        return replace(self, _held=[frame.cast(np.float32) for frame in frames])

    def outside(self) -> Iterator[Floats]:
        """Stream each frame's float32 values outside the mask."""
        if self._outside is not None:
            yield from self._outside
            return
        for volume in self.scan.frames():
            with np.errstate(over="ignore"):
                values = volume[~self.mask].astype(np.float32)
            yield values

    def holding_outside(self) -> Self:
        """The same, with those values in memory, so that the file may change or go."""
        n_bytes = 4 * self.n_frames * (self.mask.size - self.n_voxels)
        check_memory(n_bytes, "Keeping the input outside the mask", "Give --outside zero.")
        return replace(self, _outside=list(self.outside()))

    def releasing(self, opened: Scan) -> Self:
        """The same, with the scan as it was `opened` in place of one that holds its volume."""
        return replace(self, reader=replace(self.reader, scan=opened))


def load_inputs(
    img: Any, settings: Settings, window: Window | None = None, *, find_mask: bool = True
) -> Inputs:
    """Open and check every input.

    Parameters
    ----------
    img : a path, a nibabel image, a list of them, or their scan
    settings : they name the other inputs
    window : the frames whose mean is to be the image
    find_mask : without it, the mask "auto" is the whole volume

    Returns
    -------
    The inputs on the image's grid. A single volume is held in memory, and a series is not yet.
    """
    progress("Reading")
    opened = img if isinstance(img, Scan) else load_scan(img, "image")
    others = _other_scans(settings)
    companions = {
        name: Companion.of(others[name], opened) for name in _COMPANIONS if name in others
    }
    noise_sd = None if "noise_sd" in others else settings.noise_sd
    reader = Reader(opened.held(), companions, noise_sd, find_mask)
    if window:
        reader = window.averaged(reader)
    scan = reader.scan

    labels = None
    tissues = None
    if settings.psf:
        from neurotpst.image.matching.registration import registered

        tissues = registered(others["labels"], reader, settings)
    elif "labels" in others:
        labels = labels_on_grid(others["labels"], scan)
    mask, mask_source, paths = choose_mask(settings.mask_img, scan, labels, tissues, find_mask)
    if tissues and not tissues.segmentation.labelled[mask.ravel()].any():
        raise InputError(
            f"{others['labels'].title} labels no voxel of the mask, so --psf has no tissues to go "
            "by. Register it to the image, or check the mask."
        )
    for companion in companions.values():
        _check_cover(companion.resampler, companion.scan, mask)
    scans = scan, *others.values()
    inputs = Inputs(
        reader,
        mask,
        mask_source,
        labels,
        tissues,
        _guide(others["guide"], scan, mask) if "guide" in others else None,
        _atlas(others["atlas"], scan, mask, tissues, settings) if "atlas" in others else None,
        (*paths, *(path for source in scans for path in source.paths)),
        tuple(source.name for source in scans),
    )
    first = reader.first_with_data(mask)
    if scan.is_series:
        return inputs
    if settings.outside == "keep":
        inputs = inputs.holding_outside()
    return replace(inputs, _held=[first])


def _other_scans(settings: Settings) -> dict[str, Scan]:
    roles = {"labels": "segmentation", "missing": "map of missing voxels"}
    scans = {
        name: load_scan(source, roles.get(name, name))
        for name in ("labels", "guide", "atlas", "replicate", "missing", "reference")
        if (source := getattr(settings, f"{name}_img")) is not None
    }
    if OPTIONS["noise_sd"].is_file(settings.noise_sd):
        scans["noise_sd"] = load_scan(settings.noise_sd, "map of the noise")
    return scans


def _atlas(
    atlas_scan: Scan, scan: Scan, mask: Bools, tissues: "Registered | None", settings: Settings
) -> NamedAtlas:
    """It lies with any `tissues`, and so moves with them."""
    if tissues and _is_one_image(settings.atlas_img, settings.labels_img):
        laid = tissues.segmentation
    else:
        laid = Segmentation.of(atlas_scan, scan, tissues and tissues.movement)
    return load_atlas(atlas_scan, laid, mask, settings)


def _is_one_image(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first, str | Path) and str(first) == str(second))


def _guide(guide: Scan, scan: Scan, mask: Bools) -> Anatomy:
    """On its own grid, and finite everywhere: where the guide has no value, it takes its lowest."""
    resampler = Resampler.between(guide, scan)
    _check_cover(resampler, guide, mask)
    volume = resampler.nearest(guide.volume()) if resampler.by_index else guide.volume()
    if not (finite := np.isfinite(volume)).all():
        volume[~finite] = volume[finite].min() if finite.any() else 0.0
    volume /= max(-volume.min(), volume.max()) or 1
    anatomy = Anatomy(np.ascontiguousarray(volume, np.float32), resampler.source)
    inside = anatomy.nearest(scan.grid.to_world(np.argwhere(mask)))
    if not np.fmax.reduce(inside) > np.fmin.reduce(inside):
        raise InputError(
            f"{guide.title} is blank inside the mask, so it has no detail to lend. "
            "Check that it is registered to the image."
        )
    return anatomy


def _check_cover(resampler: Resampler, companion: Scan, mask: Bools) -> None:
    share = Resampler(resampler.target, resampler.source).share_in_view(mask)
    if share == 0:
        raise InputError(
            f"{companion.title} misses the mask: they do not overlap in world coordinates. "
            "Register it to the image, or check its affine."
        )
    if share < _LEAST_SHARE_COVERED:
        warn(f"{companion.title} covers only {share:.0%} of the mask.")
