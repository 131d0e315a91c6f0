"""The components that a series' fit is made of: each one's image, and the noise in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from neurotpst.arrays import Bools, Floats, rms
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.measure import noise_of_image, noise_of_samples
from neurotpst.noise.model import NoiseModel
from neurotpst.noise.stated import stated_noise
from neurotpst.volume.assessment import NoiseWidths
from neurotpst.volume.fit.image import Task
from neurotpst.volume.fits import FrameFit
from neurotpst.volume.frames import Evidence
from neurotpst.volume.series.cells import Cells
from neurotpst.volume.series.courses import Courses, broad_excess, principal_courses
from neurotpst.volume.series.levels import Levels, measure_levels
from neurotpst.volume.series.stack import Stack

# Fewer components than this cannot show, by being alike, that they are all noise.
_FEWEST_OF_NOISE = 3
# Beside a first component with this many times their SD, more than so many leave no doubt.
_SHARED = 2.0
_MANY = 9
_MOST_SAMPLES = 4
# A component's noise is inferred from other components, through frames' levels that err this much.
_UNCERTAINTY = 0.05
# A reading that is not trusted speaks against noise only if it is too low by more than this factor.
_IF_NOT_TRUSTED = 3
# A replicate measures the noise, so it must account for nearly all of a dropped component's SD.
_BY_REPLICATE = 0.9
# Where no component can be dropped, the weak ones hold all the contrast between frames, such as the
# anisotropy, and some of it is measured as noise. So they get this share of the penalty.
_FOR_CONTRASTS = 0.2
_MAX_GAIN = 1.25


@dataclass(frozen=True, eq=False)
class Components:
    """The `courses` of a whitened `stack`, of which the strong ones are fitted.

    `noise` is that of a frame whose own map is 1. Without it, each component measures its own.
    """

    stack: Stack
    voxels: Voxels
    cells: Cells
    levels: Levels
    courses: Courses
    noise: NoiseModel | None

    def tasks(self) -> Iterator[Task]:
        """What the fitter needs for each."""
        courses = self.courses
        factors = np.where(self._is_contrast & (not courses.noise.size), _FOR_CONTRASTS, 1.0)
        for number, (course, factor) in enumerate(zip(courses.strong.T, factors, strict=True)):
            image = self.stack.image(course)
            evidence = Evidence(model=self._noise_in(image, course))
            yield Task(image, evidence, number, factor, is_component=True)

    def gains(self, fits: list[FrameFit]) -> Floats:
        """The (k,) factors that give the `fits` the variance that their images have without noise.

        The fit of least error shrinks a weak image, and with it contrasts between frames, such as
        the anisotropy. Matching the variance (Louis, 1984) undoes that, and adds little error.
        """
        gains = np.ones(len(fits))
        observed = self.stack.observed
        for number in np.flatnonzero(self._is_contrast):
            fit = fits[number]
            image = self.stack.image(self.courses.strong[:, number])
            signal = np.var(image[observed]) - rms(fit.noise_sd[observed]) ** 2
            gains[number] = np.sqrt(max(signal / (np.var(fit.fitted[observed]) + 1e-30), 1))
        return np.minimum(gains, _MAX_GAIN)

    @property
    def _is_contrast(self) -> Bools:
        """(k,): all but the first component, and those that are one frame."""
        is_shared = ~self.courses.strong[self.levels.stands_alone].any(axis=0)
        return np.asarray(is_shared & (np.arange(is_shared.size) > 0))

    def noise_maps(self, fits: list[FrameFit]) -> Callable[[int], Floats]:
        """What gives the (n,) SD of a whitened frame's noise, as the `fits`' noise models imply."""
        variances = np.square([fit.noise_sd for fit in fits])
        shares = self.courses.strong**2
        noise = self.noise
        by_frame = self.levels.by_frame
        cell_of = self.cells.of_voxel
        stack = self.stack
        stands_alone = self.levels.stands_alone

        def of_frame(frame: int) -> Floats:
            if stack.stated:
                return np.asarray(stack.stated[stack.numbers[frame]] / stack.units[frame])
            if noise is None or stands_alone[frame]:
                return np.asarray(np.sqrt(shares[frame] @ variances))
            return np.asarray(noise.sd * by_frame[cell_of, frame])

        return of_frame

    def _noise_in(self, image: Floats, course: Floats) -> NoiseModel | None:
        if self.noise is None:
            return None
        if self.stack.stated:
            return replace(self.noise, sd=self.stack.stated_in(course), image=None)
        own_map = self.levels.of_mixtures(course[:, None])[self.cells.of_voxel, 0]
        noise = self.noise.scaled(own_map)
        if not course[self.levels.stands_alone].any():
            return noise
        # No other frame can tell this one's detail from its noise. Both readings err high.
        return min(noise, noise_of_image(self.voxels, image), key=lambda model: rms(model.sd))


def components_of(stack: Stack, voxels: Voxels, noise_widths: NoiseWidths) -> Components:
    """Whiten the `stack`. Those that hold signal are to be fitted; all, if none is surely noise.

    The `noise_widths` count only beside a stated level.
    """
    mask = voxels.mask
    cells = Cells(voxels.mask, voxels.grid.voxel_size, 2)
    if stack.noise is None:
        levels = measure_levels(stack.values, stack.missing, mask, cells)
    else:
        levels = measure_levels(np.nan_to_num(stack.noise), np.isnan(stack.noise), mask, cells)
    stack.rescale(levels.of_frame)
    sums = cells.pooling @ stack.values / levels.shared[:, None]
    courses = principal_courses(sums, cells, levels)

    def model_of(mixed: Callable[[Floats], Floats], sampled: Floats) -> NoiseModel:
        samples = np.column_stack([mixed(course) for course in sampled.T])
        return noise_of_samples(voxels, samples / levels.of_mixtures(sampled)[cells.of_voxel])

    found = Components(stack, voxels, cells, levels, courses, None)
    if stack.noise is not None:
        noise = model_of(stack.noise_in, np.hstack(courses)[:, :_MOST_SAMPLES])
        found = replace(found, noise=replace(noise, source="replicate"))
    elif stack.stated:
        # The weakest component shows the noise best.
        weakest = np.hstack([courses.strong, courses.noise])[:, -1]
        noise = stated_noise(voxels, stack.image(weakest), stack.stated_in(weakest), *noise_widths)
        found = replace(found, noise=noise)
    if _rest_is_noise(found, sums):
        if found.noise:
            return found
        noise = model_of(stack.image, courses.typical_noise(_MOST_SAMPLES))
        return replace(found, noise=replace(noise, uncertainty=_UNCERTAINTY))
    none = courses.noise[:, :0]
    return replace(found, courses=Courses(np.hstack(courses), none, none))


def _rest_is_noise(found: Components, sums: Floats) -> bool:
    """Components can be alike and all hold signal, as the five of a tensor's anisotropy do.

    So noise must be most of their variance, both in voxels and when they are smoothed. A spectrum
    is misread under a wide filter, so with no replicate a long series may speak for itself.
    """
    stack = found.stack
    courses = found.courses
    if (count := courses.noise.shape[1]) < _FEWEST_OF_NOISE:
        return False
    first = stack.image(courses.strong[:, 0])
    spare = stack.image(courses.spare)
    if found.noise is None and count > _MANY and np.nanstd(first) > _SHARED * np.nanstd(spare):
        return True
    if broad_excess(sums @ courses.noise, found.cells, found.levels) > 2:
        return False
    if found.noise is not None:
        return bool(rms(found.noise.sd) >= _BY_REPLICATE * np.nanstd(spare))
    alone = noise_of_image(found.voxels, spare)
    most = rms(alone.sd) * (1 if alone.trusted else _IF_NOT_TRUSTED)
    return alone.image is None or bool(np.nanvar(spare) < 2 * most**2)
