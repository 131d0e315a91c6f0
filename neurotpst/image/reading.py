"""Reading the image's frames as vectors, each with what other images say of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from neurotpst.arrays import Bools, Floats, RunningMean
from neurotpst.errors import InputError
from neurotpst.imagefiles.resampling import Resampler
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.given import marked_voxels
from neurotpst.masks.no_data import unmeasured_zeros
from neurotpst.runtime.messages import warn
from neurotpst.volume.frames import Evidence

_FLOAT32 = np.finfo(np.float32)


class Frame(NamedTuple):
    """float64 vectors over the mask's voxels in C order, NaN where missing."""

    values: Floats
    replicate: Floats | None
    reference: Floats | None
    noise_sd: Floats | None = None
    difference: Floats | None = None

    @property
    def evidence(self) -> Evidence:
        """What tells its noise besides its values."""
        return Evidence(self.replicate, self.noise_sd, difference=self.difference)

    def cast(self, dtype: DTypeLike) -> "Frame":
        """Return it read-only in this precision. One stated level stays one number in memory."""
        return Frame._make(None if vector is None else _cast(vector, dtype) for vector in self)


def _cast(vector: Floats, dtype: DTypeLike) -> Floats:
    distinct = vector if vector.strides[0] else vector[:1]
    return np.broadcast_to(distinct.astype(dtype, copy=False), vector.shape)


@dataclass(frozen=True, eq=False)
class Companion:
    """An image read beside the input, frame for frame, or one volume for all frames."""

    scan: Scan
    resampler: Resampler

    @classmethod
    def of(cls, companion: Scan, scan: Scan) -> Self:
        """Refuse a `companion` whose frames or grid do not suit the image's `scan`."""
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
        found = cls(companion, resampler)
        resampler.announce(companion.title, "nearest neighbour" if found.is_marks else "trilinear")
        return found

    @property
    def is_marks(self) -> bool:
        """Whether it marks voxels, and holds no intensities."""
        return self.scan.role == "map of missing voxels"

    def vectors(self, mask: Bools) -> Iterator[Floats]:
        """Stream its values in the `mask`, for as many frames as the image has."""
        for volume in self.scan.frames():
            if self.is_marks:
                marks = marked_voxels(volume, self.scan.title).view(np.uint8)
                vector = self.resampler.labels(marks)[mask].astype(np.float32)
            else:
                vector = _nan_if_not_finite(self.resampler.linear(volume)[mask])
            yield from [vector] if self.scan.is_series else repeat(vector)


@dataclass(frozen=True, eq=False)
class Reader:
    """The image's `scan`, and its `companions` by their settings' names.

    Attributes
    ----------
    noise_sd : a stated level, if it is one number
    zeros_may_be_missing : whether a series' frames are searched for zeros that are no data
    difference : if the scan is a mean of frames, a volume of their difference that is as noisy
    """

    scan: Scan
    companions: dict[str, Companion]
    noise_sd: float | None = None
    zeros_may_be_missing: bool = True
    difference: Floats | None = None

    @property
    def of_values(self) -> "Reader":
        """The same without what only tells the noise or the error."""
        marks = {name: other for name, other in self.companions.items() if other.is_marks}
        return Reader(self.scan, marks, None, self.zeros_may_be_missing)

    def frames(self, mask: Bools, mean: RunningMean | None = None) -> Iterator[Frame]:
        """Stream the checked frames in a `mask`, and add the whole volumes to any `mean`.

        A series' frame may be all NaN.
        """
        streams = {name: other.vectors(mask) for name, other in self.companions.items()}
        if self.noise_sd is not None:
            streams["noise_sd"] = repeat(np.broadcast_to(self.noise_sd, int(mask.sum())))
        for volume in self.scan.frames():
            if mean:
                mean.add(volume)
            beside = {name: next(stream) for name, stream in streams.items()}
            frame = Frame(
                _nan_if_not_finite(volume[mask]),
                beside.get("replicate"),
                beside.get("reference"),
                beside.get("noise_sd"),
                None if self.difference is None else self.difference[mask].astype(float),
            )
            if self.scan.is_series and self.zeros_may_be_missing:
                # Motion correction leaves each frame its own edge of the field of view.
                frame.values[unmeasured_zeros(volume, mask)[mask]] = np.nan
            if "missing" in beside:
                frame.values[beside["missing"] > 0] = np.nan
            _check_range(frame.values, self.scan.title)
            if frame.replicate is not None:
                frame.replicate[np.isnan(frame.values)] = np.nan
                _check_independent(frame.values, frame.replicate, self.companions["replicate"])
            if frame.noise_sd is not None and "noise_sd" in self.companions:
                _check_positive(frame.noise_sd, self.companions["noise_sd"])
            yield frame

    def first_with_data(self, mask: Bools) -> Frame:
        """Return the first frame that has a value in the `mask`, or refuse."""
        for frame in self.frames(mask):
            if np.isnan(frame.values).all():
                continue
            for name, vector in (("replicate", frame.replicate), ("reference", frame.reference)):
                if vector is not None and np.isnan(vector).all():
                    raise InputError(
                        f"{self.companions[name].scan.title} holds no finite value inside the "
                        "mask. Check the file."
                    )
            return frame
        marked = " that --missing does not mark" if "missing" in self.companions else ""
        raise InputError(
            f"{self.scan.title} holds no finite value inside the mask{marked}. "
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


def _check_positive(sd: Floats, companion: Companion) -> None:
    if count := np.count_nonzero(~(sd > 0)):
        raise InputError(
            f"{companion.scan.title} is not positive and finite in {count:,} of the mask's "
            f"{len(sd):,} voxels. Give a map that covers the mask, a smaller --mask, or one number."
        )
    _check_range(sd, companion.scan.title)


def _check_independent(values: Floats, replicate: Floats, companion: Companion) -> None:
    both = ~np.isnan(replicate)
    if both.any() and np.ptp(values[both]) and np.array_equal(values[both], replicate[both]):
        raise InputError(
            f"{companion.scan.title} equals the image, so it says nothing of the noise. "
            "Give a second, independent measurement."
        )
