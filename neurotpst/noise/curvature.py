"""An image's Laplacian, through which its spectrum can be measured inside any mask.

An image's power falls by many decades, and the mask's edge would spread the strong frequencies
over the weak. The Laplacian evens them out first, and uses no voxel outside the mask.
"""

from functools import cached_property

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints, sampled, sds_holding
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.filters import blur, local_mean
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, fullest_box, voxels_of
from neurotpst.noise.differences import differences
from neurotpst.noise.spectrum import Complexes, Fourier, Spectrum
from neurotpst.runtime.compiled import elementwise

# With fewer independent values than this, an image shows no spectrum.
_FEWEST_VALUES = 600
# An axis is used if second differences along it fit at this share of the voxels.
_LEAST_SHARE = 0.1
# SDs, in grains: of the taper at the mask's edge, and of the neighbourhoods for energy and size.
_TAPER = 2.0
_NEAR = 1.5
_BROAD = 4.0
# Gradients with this many times the typical energy are edges or hot spots.
_OUTSTANDING = 3.0
# A box of this edge holds a 2 mm brain, and shows a spectrum well. Oversampling lengthens it.
_SAMPLE_EDGE = 100
# A slice's roughness has an SE of 0.85 / √n, here 5%. It is held against that many on each side.
_FEWEST_IN_A_SLICE = 300
_SLICES_AROUND = 7
# The Laplacian's response to a wave that is 16 voxels long.
_LEAST_RESPONSE = 0.15


class Curvature:
    """For (n,) `values` that are NaN where missing.

    Attributes
    ----------
    volume : the values, centred and over their `unit`, with lone missing voxels filled, else 0
    laplacian : 0 where it is not `valid`
    spacing : (3,) the voxel's edges over their geometric mean, infinite along an unused axis
    grain : (3,) how many voxels stand for one of an image that is not oversampled; at least 1
    """

    def __init__(self, voxels: Voxels, values: Floats) -> None:
        self._voxels = voxels
        self._box: tuple[slice, ...] = (slice(None),) * 3
        present = values[~np.isnan(values)]
        centre, unit = (present.mean(), present.std()) if len(present) else (0, 0)
        self.unit = float(unit) or 1.0
        volume = voxels.volume((values - centre) / self.unit, np.nan)
        if len(present) < len(values):
            volume = _with_specks_filled(volume, voxels.mask)
        self.known: Bools = ~np.isnan(volume)
        self.volume = np.where(self.known, volume, np.float32(0))
        self.fourier = Fourier(volume.shape)
        self.spacing = np.full(3, np.inf)

        self.valid = self.known.copy()
        lengths = voxels.grid.voxel_size / voxels.voxel_edge
        for axis in np.argsort(volume.shape, kind="stable")[::-1]:
            fits = self.valid & _run_of_three(self.known, axis)
            if np.count_nonzero(fits) > _LEAST_SHARE * np.count_nonzero(self.known):
                self.valid = fits
                self.spacing[axis] = lengths[axis]
        found = differences(self.volume, self.valid, self.spacing)
        if voxels.regions.max() > 1:
            within = self.valid.copy()
            for axis in np.flatnonzero(np.isfinite(self.spacing)).tolist():
                within &= _run_of_three(voxels.regions, axis)
            if _has_jumps(found.laplacian, within, self.valid & ~within):
                self.valid = within
                found = differences(self.volume, self.valid, self.spacing)
        self.laplacian = found.laplacian
        self._slopes = found.slopes
        # The ratio is the same however finely a smooth image is sampled, but for the spacing.
        ratios = found.first / np.where(found.second > 0, found.second, np.inf)
        self.grain = np.clip(0.85 * ratios, 1, 4)

    @property
    def sample(self) -> "Curvature":
        """That of the part of a large image which shows the most, or else this one."""
        voxels = self._voxels
        edges = (_SAMPLE_EDGE * np.sqrt(self.grain)).astype(int)
        if np.prod(voxels.grid.shape) <= edges.prod():
            return self
        box = fullest_box(self.laplacian != 0, edges)
        regions = voxels.regions[box]
        values = np.where(self.known[box], self.volume[box], np.nan)[regions > 0]
        part = Curvature(Voxels(Grid(regions.shape, voxels.grid.affine), regions), values)
        part.unit = part.unit * self.unit
        part._box = box
        return part

    def coarsened(self, strides: Floats) -> "Curvature":
        """That of the same image on voxels that are (3,) `strides` times as long."""
        # In its own bounding box, which a sample's mask need not fill.
        grids = Coarsening(voxels_of(self._voxels.mask, None, self._voxels.grid), strides)
        values = np.where(self.known, self.volume, np.nan)[self._voxels.mask]
        return Curvature(grids.coarse, grids.restricted(values))

    @property
    def has_any(self) -> bool:
        """Whether the mask is thick enough for a second difference, and any is not 0."""
        return bool(self.laplacian.any())

    @property
    def shows_a_spectrum(self) -> bool:
        """Whether the image has enough independent values for that."""
        return self.has_any and self.n_independent >= _FEWEST_VALUES

    @cached_property
    def intensity(self) -> Floats:
        """The `volume`, smoothed lightly."""
        return local_mean(self.volume, self.known, 0.8 * self.grain)

    @cached_property
    def _response(self) -> Floats:
        """What the Laplacian multiplies each frequency by."""
        sines = zip(self.fourier.frequencies, self.spacing, strict=True)
        terms = [(2 * np.sin(np.pi * f) / np.float32(length)) ** 2 for f, length in sines]
        return np.asarray(terms[0] + terms[1] + terms[2])

    @cached_property
    def taper(self) -> Floats:
        """Weights that fall smoothly to 0 at the edge of what is `valid`."""
        inside = blur(self.valid, _TAPER * self.grain * np.isfinite(self.spacing))
        edge = min(0.5 * inside.max(), 0.8 * inside[self.valid].mean())
        return np.asarray(
            np.square(np.maximum(inside - edge, 0) / (inside.max() - edge)) * self.valid
        )

    @cached_property
    def flatness(self) -> Floats:
        """Weights that fall from 1 around outstanding structure, and are 0 where not `valid`."""
        energy = local_mean(self._slopes, self.valid, _NEAR * self.grain)
        energy = elementwise(lambda e, scale: e / scale**2, energy, self._scale)
        typical = np.median(sampled(energy[self.valid])) + 1e-20
        outstanding = np.float32(_OUTSTANDING * typical)

        def weights(energy: Floats, valid: Bools) -> Floats:
            return np.asarray(valid / (1 + np.square(np.minimum(energy / outstanding, 1e6))))

        return elementwise(weights, energy, self.valid)

    @cached_property
    def window(self) -> Floats:
        """The part of the image that is typical of it."""
        return np.asarray(self.taper * self.flatness)

    @cached_property
    def by_slice(self) -> Floats:
        """(slices,): each axial slice's roughness over that of those around it, if it is higher.

        A scanner's last slices see few counts, and their noise soars from one to the next.
        """
        fits = _run_of_three(self.known, 0)[1:-1]
        sizes = np.sqrt(np.abs(np.diff(self.volume, 2, axis=0))) * fits
        counts = fits.sum(axis=(0, 1))
        enough = counts >= _FEWEST_IN_A_SLICE
        if np.count_nonzero(enough) < 2:
            return np.ones(len(counts), np.float32)
        roughness = np.square(sizes.sum(axis=(0, 1), dtype=float) / np.maximum(counts, 1))[enough]
        around = ndimage.median_filter(roughness, 2 * _SLICES_AROUND + 1, mode="mirror")
        ratios = np.ones(len(counts), np.float32)
        ratios[enough] = np.maximum(roughness / np.where(around > 0, around, np.inf), 1)
        return ratios

    @cached_property
    def unevenness(self) -> tuple[float, float]:
        """The SD of the log of the local size, and the share of the image that lacks `flatness`."""
        taper = self.taper
        logs = np.log(self._scale)
        variance = np.average(np.square(logs - np.average(logs, weights=taper)), weights=taper)
        return float(np.sqrt(variance)), float(1 - np.average(self.flatness, weights=taper))

    @cached_property
    def n_independent(self) -> float:
        """About how many independent values the window holds."""
        squares = np.square(self.window)
        return float(squares.sum(dtype=float) ** 2 / (np.square(squares).sum(dtype=float) or 1))

    @cached_property
    def transform(self) -> Complexes:
        """Of the windowed Laplacian, in the image's own units: over a smooth map of its size."""
        return self.fourier.forward(self.laplacian * self.window / self._scale)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The image's typical spectrum, in its own units."""
        return self._spectrum(self.volume, self.transform)

    @property
    def whole_spectrum(self) -> Spectrum:
        """That of all of `volume` that is `valid`, with its edges and hot spots, over `unit`²."""
        fourier = self.fourier

        def periodogram(volume: Floats, weights: Floats) -> Spectrum:
            return fourier.periodogram(fourier.forward(volume * weights), weights)

        curved = periodogram(self.laplacian, self.valid.astype(np.float32))
        centred = self.volume - np.float32(np.average(self.volume, weights=self.taper))
        # The plain one needs the taper, and is raised by what that hides of the Laplacian.
        hidden = curved.variance / periodogram(self.laplacian, self.taper).variance
        plain = periodogram(centred, self.taper).power * hidden
        return curved.with_power(np.minimum(curved.power / self._gain.power, plain))

    def spectrum_of(self, volume: Floats) -> Spectrum:
        """That of another `volume` on the same grid, seen through the image's window and units."""
        laplacian = differences(volume, self.valid, self.spacing).laplacian
        curved = laplacian * self.window / self._scale
        return self._spectrum(volume, self.fourier.forward(curved))

    def _spectrum(self, volume: Floats, curved: Complexes) -> Spectrum:
        """The Laplacian's is too high at low frequencies and the plain one at high frequencies.

        What a window spreads only adds power, so the lesser is taken.
        """
        fourier = self.fourier
        weights = self.window / self._scale
        centred = volume - np.float32(np.average(volume, weights=weights))
        plain = fourier.periodogram(fourier.forward(centred * weights), self.window)
        power = fourier.periodogram(curved, self.window).power / self._gain.power
        return plain.with_power(np.minimum(plain.power, power))

    def in_own_units(self, level: Floats) -> float:
        """The RMS, as the spectrum would see it, of the whole image's `level` over `unit`."""
        seen = level[self._box] * self.window / self._scale
        return float(np.linalg.norm(seen) / np.linalg.norm(self.window))

    def filtered(self, gains: Spectrum) -> Floats:
        """The image times the `gains` at each frequency, weighted by its `flatness`."""
        # The Laplacian cannot be undone at the lowest frequencies, where it passes next to nothing.
        least = np.float32(_LEAST_RESPONSE**2)
        transform = self.fourier.forward(self.laplacian * self.flatness)
        transform *= elementwise(
            lambda gain, response: gain * (response / (np.square(response) + least)),
            gains.at(self.fourier.frequencies),
            self._response,
        )
        return self.fourier.inverse(transform)

    def sds_shown(self, spectrum: Spectrum) -> tuple[Floats, int]:
        """Readings of the SD of noise with this `spectrum`, and the voxels that the last rests on.

        They come from the mean and the median size of the Laplacian, and from the median of the
        difference along every axis at once. Anatomy, or another spectrum, makes them disagree.
        """
        corners = np.where(self.known, self.volume, np.nan)
        power = spectrum.power
        for axis in np.flatnonzero(np.isfinite(self.spacing)).tolist():
            corners = np.diff(corners, axis=axis)
            power = power * np.square(2 * np.sin(np.pi * spectrum.frequencies(np.ones(3))[axis]))
        sizes = np.abs(self.laplacian[self.valid])
        finest = np.abs(corners[np.isfinite(corners)])
        unit = np.sqrt(spectrum.with_power(spectrum.power * self._gain.power).variance)
        readings = [
            np.sqrt(np.pi / 2) * sizes.mean(dtype=float),
            np.median(sizes) / sds_holding(0.5),
        ] / unit
        if len(finest):
            of_finest = (
                np.median(finest) / sds_holding(0.5) / np.sqrt(spectrum.with_power(power).variance)
            )
            readings = np.append(readings, of_finest)
        return np.asarray(readings), len(finest) or len(sizes)

    @cached_property
    def _gain(self) -> Spectrum:
        return self.fourier.in_cells(np.square(self._response) + np.float32(1e-12))

    @cached_property
    def _scale(self) -> Floats:
        """A smooth map that follows the noise's level. Sizes are capped against hot spots."""
        sizes = np.abs(self.laplacian) / self.by_slice
        cap = np.quantile(sampled(sizes[sizes > 0]), 0.97)
        scale = local_mean(
            np.minimum(sizes, cap, dtype=np.float32), self.valid, _BROAD * self.grain
        )
        return np.asarray(np.maximum(scale, np.float32(0.03 * cap)) * self.by_slice)


def _run_of_three(regions: Ints | Bools, axis: int) -> Bools:
    """Where a voxel and both its neighbours along `axis` lie in one region."""
    along = np.moveaxis(regions, axis, 0)
    fits = np.zeros(regions.shape, bool)
    middle = along[1:-1]
    np.moveaxis(fits, axis, 0)[1:-1] = (middle > 0) & (middle == along[2:]) & (middle == along[:-2])
    return fits


def _has_jumps(laplacian: Floats, within: Bools, across: Bools) -> bool:
    """Whether the image steps at the labels' borders. A blurred scan does not."""
    if not (across.any() and within.any()):
        return False
    return bool(np.abs(laplacian[across]).mean() > 1.3 * np.abs(laplacian[within]).mean())


def _with_specks_filled(volume: Floats, mask: Bools) -> Floats:
    """Scattered missing voxels would leave few places for a difference. Holes stay NaN."""
    known = ~np.isnan(volume)
    specks = mask & ~known & ndimage.binary_closing(known, np.ones((3, 3, 3), bool))
    return np.where(specks, local_mean(np.nan_to_num(volume), known, 0.6), volume)
