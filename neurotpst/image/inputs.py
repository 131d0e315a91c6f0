"""Everything that a run reads, checked and, but for the guide, brought onto one grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.image.atlas import NamedAtlas, load_atlas
from neurotpst.imagefiles.resampling import Resampler
from neurotpst.imagefiles.scan import Scan, load_scan
from neurotpst.masks.foreground import find_foreground
from neurotpst.masks.given import labels_on_grid, marked_voxels, mask_on_grid
from neurotpst.masks.motion import foreground_of_series
from neurotpst.masks.no_data import unmeasured_zeros
from neurotpst.masks.segmentation import Segmentation
from neurotpst.options import OPTIONS, Settings
from neurotpst.runtime import limits
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import note, progress, warn
from neurotpst.volume.frames import Evidence
from neurotpst.volume.stages.guide.anatomy import Anatomy

_FLOAT32 = np.finfo(np.float32)
_LEAST_SHARE_COVERED = 0.9


class Frame(NamedTuple):
    """float64 vectors over the mask's voxels in C order, NaN where missing."""

    values: Floats
    replicate: Floats | None
    reference: Floats | None
    noise_sd: Floats | None = None

    @property
    def evidence(self) -> Evidence:
        """What tells its noise besides its values."""
        return Evidence(self.replicate, self.noise_sd)

    def cast(self, dtype: DTypeLike) -> "Frame":
        """Return it read-only in this precision. One stated level stays one number in memory."""
        return Frame._make(None if vector is None else _cast(vector, dtype) for vector in self)


def _cast(vector: Floats, dtype: DTypeLike) -> Floats:
    distinct = vector if vector.strides[0] else vector[:1]
    return np.broadcast_to(distinct.astype(dtype, copy=False), vector.shape)


@dataclass(frozen=True, eq=False)
class _Companion:
    """An image read beside the input, frame for frame, or one volume for all frames."""

    scan: Scan
    resampler: Resampler

    def vectors(self, mask: Bools, *, as_marks: bool = False) -> Iterator[Floats]:
        for volume in self.scan.frames():
            if as_marks:
                marks = marked_voxels(volume, self.scan.title).view(np.uint8)
                vector = self.resampler.labels(marks)[mask].astype(np.float32)
            else:
                vector = _nan_if_not_finite(self.resampler.linear(volume)[mask])
            yield from [vector] if self.scan.is_series else repeat(vector)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The `scan`, with its boolean `mask` and whole-number `labels` as canonical arrays.

    `mask_source` is "auto", "mni152", "labels", "all", or the name of the user's mask.
    `paths` are the files that were read, and `names` what messages call them.
    For `--psf` the labels are held as a `segmentation` instead, since they bound no fit.
    `frame_times` are each frame's start and end, where the regions need them, and `fields` are
    those of the image's sidecar that go into the output's.
    """

    scan: Scan
    mask: Bools
    mask_source: str
    labels: Ints | None
    segmentation: Segmentation | None
    guide: Anatomy | None
    atlas: NamedAtlas | None
    paths: tuple[Path, ...]
    names: tuple[str, ...]
    _companions: dict[str, _Companion]
    _zeros_may_be_missing: bool
    _noise_sd: float | None = None
    _held: list[Frame] | None = None
    frame_times: list[tuple[float, float]] | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    _outside: list[Floats] | None = None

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
            return self._read()
        return (frame.cast(np.float64) for frame in self._held)

    def holding_frames(self) -> Self:
        """The same, with a series' masked frames in memory, so that its files are read once."""
        if self._held is not None:
            return self
        n_vectors = self.n_frames * (1 + len(self._companions.keys() - {"missing"}))
        check_memory(
            4 * n_vectors * self.n_voxels,
            f"Reading {self.n_frames:,} frames",
            "Give it more, or give a smaller mask or fewer frames.",
        )
        # The output is no more precise.
        return replace(self, _held=[frame.cast(np.float32) for frame in self._read()])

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

    def around(self, voxels: Bools) -> Callable[[], Iterator[Floats]]:
        """Return what streams each frame's values in other `voxels` than the mask's."""
        marks = {
            name: companion for name, companion in self._companions.items() if name == "missing"
        }
        wider = replace(self, mask=voxels, _companions=marks, _noise_sd=None)
        is_gap = (_unmeasured(voxels, self.scan) & ~self.mask)[voxels]
        return lambda: (np.where(is_gap, np.nan, frame.values) for frame in wider._read())

    def _read(self) -> Iterator[Frame]:
        streams = {
            name: companion.vectors(self.mask, as_marks=name == "missing")
            for name, companion in self._companions.items()
        }
        if self._noise_sd is not None:
            streams["noise_sd"] = repeat(np.broadcast_to(self._noise_sd, self.n_voxels))
        for volume in self.scan.frames():
            beside = {name: next(stream) for name, stream in streams.items()}
            frame = Frame(
                _nan_if_not_finite(volume[self.mask]),
                beside.get("replicate"),
                beside.get("reference"),
                beside.get("noise_sd"),
            )
            if self.scan.is_series and self._zeros_may_be_missing:
                # Motion correction leaves each frame its own edge of the field of view.
                frame.values[unmeasured_zeros(volume, self.mask)[self.mask]] = np.nan
            if "missing" in beside:
                frame.values[beside["missing"] > 0] = np.nan
            _check_range(frame.values, self.scan.title)
            if frame.replicate is not None:
                frame.replicate[np.isnan(frame.values)] = np.nan
                _check_independent(frame.values, frame.replicate, self._companions["replicate"])
            if frame.noise_sd is not None and "noise_sd" in self._companions:
                _check_positive(frame.noise_sd, self._companions["noise_sd"])
            yield frame


def load_inputs(img: Any, settings: Settings, *, find_mask: bool = True) -> Inputs:
    """Open and check every input.

    Parameters
    ----------
    img : a path, a nibabel image, or a list of them
    settings : they name the other inputs
    find_mask : without it, the mask "auto" is the whole volume

    Returns
    -------
    The inputs on the image's grid. A single volume is held in memory, and a series is not yet.
    """
    progress("Reading")
    opened = load_scan(img, "image")
    scan = opened.held()
    roles = {"labels": "segmentation", "missing": "map of missing voxels"}
    scans = {
        name: load_scan(source, roles.get(name, name))
        for name in ("labels", "guide", "atlas", "replicate", "missing", "reference")
        if (source := getattr(settings, f"{name}_img")) is not None
    }
    if OPTIONS["noise_sd"].is_file(settings.noise_sd):
        scans["noise_sd"] = load_scan(settings.noise_sd, "map of the noise")
    labels = None
    segmentation = None
    if settings.psf:
        segmentation = Segmentation.of(scans["labels"], scan)
    elif "labels" in scans:
        labels = labels_on_grid(scans["labels"], scan)
    mask, mask_source, mask_paths = _choose_mask(
        settings.mask_img, scan, labels, find_mask, segmentation
    )
    if find_mask:
        mask = _without_unmeasured(mask, scan)
    _check_mask(mask, labels, scan)
    if segmentation and not segmentation.labelled[mask.ravel()].any():
        raise InputError(
            f"{scans['labels'].title} labels no voxel of the mask, so --psf has no tissues to go "
            "by. Register it to the image, or check the mask."
        )
    atlas = None
    if atlas_scan := scans.get("atlas"):
        is_same = segmentation and _is_one_image(settings.atlas_img, settings.labels_img)
        laid = segmentation if segmentation and is_same else Segmentation.of(atlas_scan, scan)
        atlas = load_atlas(atlas_scan, laid, mask, settings)
    inputs = Inputs(
        scan,
        mask,
        mask_source,
        labels,
        segmentation,
        _guide(scans["guide"], scan, mask) if "guide" in scans else None,
        atlas,
        (
            *mask_paths,
            *(path for opened_scan in (scan, *scans.values()) for path in opened_scan.paths),
        ),
        tuple(opened_scan.name for opened_scan in (scan, *scans.values())),
        {
            name: _companion(scans[name], scan, mask)
            for name in ("replicate", "missing", "reference", "noise_sd")
            if name in scans
        },
        find_mask,
        None if "noise_sd" in scans else settings.noise_sd,
    )
    first = _first_frame_with_data(inputs)
    if scan.is_series:
        return inputs
    if settings.outside == "keep":
        inputs = inputs.holding_outside()
    return replace(inputs, scan=opened, _held=[first])


def _is_one_image(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first, str | Path) and str(first) == str(second))


def _choose_mask(
    source: Any, scan: Scan, labels: Ints | None, find_mask: bool, tissues: Segmentation | None
) -> tuple[Bools, str, list[Path]]:
    if not (isinstance(source, str) and source == "auto"):
        mask_scan, mask = mask_on_grid(source, scan)
        return (
            mask,
            PurePath(source if isinstance(source, str) else mask_scan.name).name,
            mask_scan.paths,
        )
    if labels is not None:
        note("No mask was given, so the mask is the labelled voxels.")
        return labels != 0, "labels", []
    if not find_mask:
        return np.ones(scan.grid.shape, bool), "all", []
    mask = foreground_of_series(scan) if scan.is_series else find_foreground(scan.volume())
    found = "the foreground"
    if tissues:
        found = "the foreground with the labels"
        mask = mask | tissues.labelled.reshape(mask.shape)
    if mask.any():
        note(
            f"No mask was given. The automatic one holds {np.count_nonzero(mask):,} voxels, "
            f"{mask.mean():.0%} of the volume. It is {found}, "
            "and no skull-strip: look at it, or give --mask."
        )
    return mask, "auto", []


def _unmeasured(mask: Bools, scan: Scan) -> Bools:
    """Return the `mask`'s zeros that stand for no data in every frame."""
    common = None
    for volume in scan.frames():
        if common is not None:
            common &= (volume == 0) | np.isnan(volume)
        elif np.any(abs(volume[mask]) > 0):
            common = unmeasured_zeros(volume, mask)
        if common is not None and not common.any():
            break
    return np.zeros(mask.shape, bool) if common is None else common


def _without_unmeasured(mask: Bools, scan: Scan) -> Bools:
    if not (common := _unmeasured(mask, scan)).any():
        return mask
    note(
        f"{np.count_nonzero(common):,} voxels of the mask lie in solid patches of zeros, as beyond "
        "a field of view. They hold no data, so they were left out of the mask."
    )
    return mask & ~common


def _check_mask(mask: Bools, labels: Ints | None, scan: Scan) -> None:
    if (count := np.count_nonzero(mask)) > limits.MAX_MASK_VOXELS:
        raise InputError(
            f"The mask of {scan.name} holds {count:,} voxels, and the limit is "
            f"{limits.MAX_MASK_VOXELS:,}. Give a smaller mask, or downsample the image."
        )
    if labels is not None and (unlabelled := np.count_nonzero(labels[mask] == 0)):
        say = warn if unlabelled == count else note
        say(f"{unlabelled:,} of the mask's {count:,} voxels have no label. They form one region.")


def _companion(companion: Scan, scan: Scan, mask: Bools) -> _Companion:
    is_replicate = companion.role == "replicate"
    if companion.n_frames != scan.n_frames and (companion.is_series or is_replicate):
        raise InputError(
            f"{companion.title} has {companion.n_frames} frame(s), and the image has "
            f"{scan.n_frames}. Give one with as many."
        )
    resampler = Resampler.between(companion, scan)
    if is_replicate and not resampler.is_exact:
        raise InputError(
            f"{companion.title} is not on the image's grid, and interpolating it would alter "
            "its noise. Reconstruct both on one grid, or give --noise-fwhm instead."
        )
    _check_cover(resampler, companion, mask)
    is_marks = companion.role == "map of missing voxels"
    resampler.announce(companion.title, "nearest neighbour" if is_marks else "trilinear")
    return _Companion(companion, resampler)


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


def _first_frame_with_data(inputs: Inputs) -> Frame:
    for frame in inputs.frames():
        if np.isnan(frame.values).all():
            continue
        for name, vector in (("replicate", frame.replicate), ("reference", frame.reference)):
            if vector is not None and np.isnan(vector).all():
                title = inputs._companions[name].scan.title
                raise InputError(f"{title} holds no finite value inside the mask. Check the file.")
        return frame
    marked = " that --missing does not mark" if "missing" in inputs._companions else ""
    raise InputError(
        f"{inputs.scan.title} holds no finite value inside the mask{marked}. "
        "Check the image, and that the mask belongs to it."
    )


def _nan_if_not_finite(vector: Floats) -> Floats:
    vector[np.isinf(vector)] = np.nan
    return vector


def _check_range(values: Floats, title: str) -> None:
    """The output is float32, and must be able to hold the image."""
    present = values[~np.isnan(values)]
    largest = np.abs(present).max(initial=0)
    if largest > _FLOAT32.max / 4 or 0 < largest < _FLOAT32.tiny:
        raise InputError(
            f"{title} reaches {largest:.3g} inside the mask, beyond what a float32 output holds. "
            "Rescale it, or set such voxels to NaN."
        )
    if largest and 0 < present.std() < 10 * _FLOAT32.eps * largest and np.ptp(present):
        warn(f"{title} varies too little beside its offset for a float32 output. Subtract it.")


def _check_positive(sd: Floats, companion: _Companion) -> None:
    if count := np.count_nonzero(~(sd > 0)):
        raise InputError(
            f"{companion.scan.title} is not positive and finite in {count:,} of the mask's "
            f"{len(sd):,} voxels. Give a map that covers the mask, a smaller --mask, or one number."
        )
    _check_range(sd, companion.scan.title)


def _check_independent(values: Floats, replicate: Floats, companion: _Companion) -> None:
    both = ~np.isnan(replicate)
    if both.any() and np.ptp(values[both]) and np.array_equal(values[both], replicate[both]):
        raise InputError(
            f"{companion.scan.title} equals the image, so it says nothing of the noise. "
            "Give a second, independent measurement."
        )
