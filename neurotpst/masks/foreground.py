"""Finding the foreground of a PET or MRI volume. This is no skull-strip.

What lies outside the mask is not denoised, so every doubt is settled for the larger mask.
"""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.masks.bodies import hidden_body
from neurotpst.mesh.filters import blur

# Shares of the contrast between the background and typical tissue.
_THRESHOLD = 0.2
_ROUGHEST_BACKGROUND = 0.3
_DEEPEST_BELOW_BACKGROUND = 0.5
_FURTHEST_FROM_PADDING = 0.1
_FAINTEST_BODY = 3e-4
_FAINTEST_RIM = 0.005
# A share of the measured voxels, and a rim's level over its interquartile range.
_LARGEST_SPOT = 0.2
_EVEN_FLOOR = 3
# Air that is not dark is this many times as rough as tissue, and that share of the tissue's SD.
_NOISIER_AIR = 3
_SPANNING = 0.3
# Parts smaller than this share of the largest are noise.
_SMALLEST_PART = 0.01
# No value counts for more than so many times the range of all but that share at each end.
_FURTHEST_EXTREME = 5
_EXTREME = 0.001
_MOST_SAMPLES = 200_000
# A larger grid has voxels of about a millimetre or less, and every second one shows the object.
_MOST_VOXELS = 8_000_000
_THINNEST_HALVED = 100

_IN_SPACE = ndimage.generate_binary_structure(3, 1)
_IN_AXIAL_SLICES = _IN_SPACE & (np.arange(3) == 1)


def find_foreground(volume: Floats) -> Bools:
    """The object in a canonical volume; all that holds data, if no background is dark or wild."""
    if volume.size > _MOST_VOXELS and min(volume.shape) >= _THINNEST_HALVED:
        return _doubled(find_foreground(volume[::2, ::2, ::2].copy()), volume.shape)
    edges = _box_edges(volume.shape)
    measured, padding = _without_padding(volume, edges)
    values = volume[measured]
    if values.size and values.min() < values.max():
        clipped = _without_extremes(volume, values)
        tissue = _above_background(clipped, measured, edges, padding)
        if tissue is None and padding is None:
            tissue = _amid_noise(clipped, measured, edges)
        if tissue is not None:
            return _filled(_large_parts(_closed(tissue)), _IN_AXIAL_SLICES)
    return _filled(_closed(measured) if _is_speckled(measured) else measured, _IN_SPACE)


def _without_extremes(volume: Floats, measured: Floats) -> Floats:
    """Smoothing would spread a few wild voxels until they passed for the brightest tissue."""
    low, high = np.quantile(sampled(measured), [_EXTREME, 1 - _EXTREME])
    reach = _FURTHEST_EXTREME * (high - low) or np.inf
    if low - reach <= measured.min() and measured.max() <= high + reach:
        return volume
    return np.asarray(np.clip(volume, low - reach, high + reach))


def _doubled(mask: Bools, shape: tuple[int, ...]) -> Bools:
    """From the mask of every second voxel: those that have half of their nearest ones in it."""
    votes = mask.view(np.uint8)
    for axis, length in enumerate(shape):
        halves = np.arange(length) / 2
        ends = halves.astype(int), np.minimum(np.ceil(halves).astype(int), mask.shape[axis] - 1)
        votes = votes.take(ends[0], axis) + votes.take(ends[1], axis)
    return np.asarray(votes >= 4)


def _box_edges(shape: tuple[int, ...]) -> Bools:
    """The twelve edges of the volume, which a head leaves free even where it fills a face."""
    ends = (np.isin(index, (0, index.size - 1)) for index in np.ix_(*map(np.arange, shape)))
    return np.asarray(sum(end.astype(np.int8) for end in ends)) >= 2


def _without_padding(volume: Floats, edges: Bools) -> tuple[Bools, float | None]:
    """The voxels that were measured, and the value that pads the rest (0 for NaN), if one does."""
    finite = np.isfinite(volume)
    values, counts = np.unique(volume[edges & finite], return_counts=True)
    if counts.sum() < edges.sum() / 2:
        return finite, 0.0
    padding = float(values[counts.argmax()])
    measured = finite & (volume != padding)
    if counts.max() < counts.sum() / 2 or not measured.any() or _is_speckled(volume != padding):
        return finite, None
    return measured, padding


def _is_speckled(mask: Bools) -> bool:
    """Whether it is full of gaps: missing voxels, or the true zeros of a scan of few counts."""
    return bool(np.count_nonzero(_closed(mask)) > 1.05 * np.count_nonzero(mask))


def _above_background(
    volume: Floats, known: Bools, edges: Bools, padding: float | None
) -> Bools | None:
    """Threshold the volume, unless its rim is not a dark and even background."""
    rim = known & edges
    if padding is not None:
        # Not the volume's faces, which may cut through the head.
        rim |= known & _grown(~_filled(known, _IN_SPACE))
    smooth = _smoothed(volume, known, 1)
    sample = np.flatnonzero(known)[:: 1 + np.count_nonzero(known) // _MOST_SAMPLES].copy()
    if np.std(volume.take(sample) - smooth.take(sample)) > np.std(smooth.take(sample)):
        smooth = _smoothed(volume, known, 2)  # More noise than signal.
    low, background, high = np.percentile(smooth[rim], [25, 50, 75])
    heights = smooth.take(sample) - background
    depth, ceiling = np.percentile(heights, [0.5, 99.5])
    if ceiling <= 0:
        return None
    contrast, noise = _contrast(heights, ceiling), 2 * (high - low)  # 2.7 standard deviations.
    visible = max(noise, _FAINTEST_BODY * contrast)
    from_background = np.where(known, smooth - background, np.nan)
    if hidden := hidden_body(from_background, visible, _THRESHOLD * contrast):
        contrast = _contrast(heights, 2 * hidden)
    if (
        high - low > _ROUGHEST_BACKGROUND * contrast
        or -depth > _DEEPEST_BELOW_BACKGROUND * contrast
        or (padding is not None and abs(background - padding) > _FURTHEST_FROM_PADDING * contrast)
    ):
        return None
    # A hot organ's halo can reach the rim and pass for its noise. That must not cut into the body.
    least = min(max(_THRESHOLD * contrast, noise), (hidden or np.inf) / 2)
    tissue = np.asarray(known & (smooth > background + least))
    is_spot = hidden or np.count_nonzero(tissue) < _LARGEST_SPOT * np.count_nonzero(known)
    return None if is_spot and _is_tissue(background, high - low, contrast, padding) else tissue


def _amid_noise(volume: Floats, known: Bools, edges: Bools) -> Bools | None:
    """The calm part, if the rim is noise that spans the image's range, as in a phase or a ratio."""
    departures = np.abs(np.where(known, volume - _smoothed(volume, known, 0.7), 0))
    roughness = _smoothed(departures, known, 1) if departures.any() else departures
    flat = np.quantile(sampled(roughness[known]), 0.05)
    rim = np.quantile(roughness[known & edges], 0.1)
    tissue = np.asarray(known & (roughness < np.sqrt(flat * rim)))
    is_amid = rim > _NOISIER_AIR * flat > 0 and rim > _SPANNING * volume[tissue].std()
    return tissue if is_amid else None


def _contrast(heights: Floats, ceiling: float) -> float:
    """The height of typical tissue. What is above `ceiling` counts as no brighter than that."""
    from skimage.filters import threshold_li

    brightness = np.clip(heights / ceiling, 0, 1)
    bright = brightness[brightness >= threshold_li(brightness, tolerance=1e-3)]
    return float(ceiling * np.median(bright))


def _is_tissue(level: float, spread: float, contrast: float, padding: float | None) -> bool:
    """Whether the rim is tissue that only looks dark beside a hot spot, with no air in view.

    Air is near zero, or in magnitude MRI an even floor. A masked brain's rim may be as even.
    """
    height = level - (padding or 0)
    is_floor = padding is None and height > _EVEN_FLOOR * spread
    return height > max(spread, _FAINTEST_RIM * contrast) and not is_floor


def _smoothed(volume: Floats, known: Bools, sd: float) -> Floats:
    """A Gaussian of `sd` voxels over the known voxels alone."""
    # Single precision serves once the rim's level and the scale are out of the values.
    origin = volume.ravel()[known.argmax()]
    scaled = np.zeros(volume.shape, np.float32)
    heights = volume - origin
    unit = np.abs(heights, out=np.zeros_like(heights), where=known).max()
    np.divide(heights, unit, out=scaled, where=known)
    total = blur(scaled, sd)
    np.divide(total, blur(known, sd), out=total, where=known)
    return np.asarray(origin + np.multiply(total, unit, out=heights, dtype=float))


def _closed(mask: Bools) -> Bools:
    return ~_grown(~_grown(mask))


def _grown(mask: Bools) -> Bools:
    """The same as `ndimage.binary_dilation`, and far quicker."""
    grown = mask.copy()
    for axis in range(3):
        along = np.moveaxis(mask, axis, 0)
        out = np.moveaxis(grown, axis, 0)
        out[1:] |= along[:-1]
        out[:-1] |= along[1:]
    return grown


def _large_parts(mask: Bools) -> Bools:
    parts, _ = ndimage.label(mask)
    sizes = np.bincount(parts[mask], minlength=1)
    return np.asarray(mask & (sizes >= _SMALLEST_PART * sizes.max())[parts])


def _filled(mask: Bools, neighbours: Bools) -> Bools:
    """Fill the holes: the same as `ndimage.binary_fill_holes`, in one pass instead of many."""
    gaps, count = ndimage.label(np.pad(~mask, 1, constant_values=True), neighbours)
    is_open = np.zeros(count + 1, bool)
    is_open[gaps[0, 0]] = True
    return np.asarray(~is_open[gaps[1:-1, 1:-1, 1:-1]])
