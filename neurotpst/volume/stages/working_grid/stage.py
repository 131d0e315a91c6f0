"""The stage that takes frames to the working grid, and their fits back to the stored voxels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neurotpst.arrays import Floats, rms, sampled, sds_holding
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.noise.chance import CLEAR
from neurotpst.runtime.messages import note
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.cells import BY_DIFFERENCES
from neurotpst.volume.errors.propagation import Interpolation
from neurotpst.volume.fits import Fits, FrameFit
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.memory import check_room
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.stages.working_grid.choice import working_grid
from neurotpst.volume.wild import without_wild

# SDs in working voxels: of the Gaussian that leaves the finest detail, and of its neighbourhoods.
_FINEST = 0.5
_POOLING = 1.5
# Those that taking a frame to the working grid and back holds at once.
_VOLUMES_IN_TRANSFER = 16


class WorkingGrid(Stage):
    """It does nothing to a scan whose voxels suit its detail."""

    def prepare(self, frames: Frames) -> Frames:
        """Return the `frames` on the working grid."""
        self._grids = grids = working_grid(frames.voxels, frames.mean)
        if grids is None:
            return frames
        n_bytes = frames.n_bytes + 4 * _VOLUMES_IN_TRANSFER * grids.fine.count
        check_room(grids.coarse, n_bytes)
        self._voxel_size = grids.coarse.grid.voxel_size[frames.stored_axes]
        sizes = " × ".join(f"{size:.3g}" for size in self._voxel_size)
        note(
            "The scan's voxels are finer than its detail, so it was fitted on voxels of "
            f"{sizes} mm."
        )
        despiked, self._wild = without_wild(frames)
        self._coarse = [_restricted(grids, *frame) for frame in despiked.read()]
        return replace(
            frames,
            voxels=grids.coarse,
            read=lambda: iter(self._coarse),
            atlas=frames.atlas and frames.atlas.pooled(grids.nearest),
            n_bytes=n_bytes,
        )

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the fits on the stored voxels, as the spline that passes through them."""
        if (grids := self._grids) is None:
            return fits
        restored = self._restored(grids, fits.stream, frames)
        return replace(
            fits.with_stream(restored, fitted_voxel_size_mm=self._voxel_size.round(6)),
            backend=backend_for(MeshedMask.of(grids.fine, BY_DIFFERENCES, soft=True)),
            pictures={
                name: np.apply_along_axis(grids.spread, -1, rows)
                for name, rows in fits.pictures.items()
            },
        )

    def _restored(
        self, grids: Coarsening, stream: Iterator[FrameFit], frames: Frames
    ) -> Iterator[FrameFit]:
        by_frame = zip(stream, frames.read(), self._coarse, self._wild, strict=True)
        for fit, (values, _), (coarse, _), wild in by_frame:
            fit = _interpolated(grids, fit, wild.taken_from(values), coarse)
            yield fit.changed(wild.restored_to(fit.fitted), frames.atlas)


def _restricted(grids: Coarsening, values: Floats, evidence: Evidence) -> tuple[Floats, Evidence]:
    if (sd := evidence.sd) is not None:
        evidence = evidence._replace(sd=np.bincount(grids.nearest, sd) / np.bincount(grids.nearest))
    return grids.restricted(values), evidence.with_images(grids.restricted)


def _interpolated(grids: Coarsening, fit: FrameFit, values: Floats, coarse: Floats) -> FrameFit:
    """The `fit` to the `coarse` values, and a share of what those miss of the stored `values`."""
    is_known = ~np.isnan(values)
    coarse = np.where(np.isnan(coarse), fit.fitted, coarse)
    rest = np.where(is_known, values - grids.interpolated(coarse), 0).astype(np.float32)
    noise_sd = grids.spread(fit.noise_sd)
    counted = grids.reached & is_known & (noise_sd > 0)
    # A typical size, in which neither an edge nor a lesion has much say.
    ratios = np.abs(sampled(rest[counted]) / sampled(noise_sd[counted]))
    rest_size = np.float32(np.median(ratios) / sds_holding(0.5) if len(ratios) else 0)
    # What is clear of the noise is kept whatever the fit did, and so is a thin label.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        clearness = 1 - np.square(np.float32(CLEAR) * rest_size * noise_sd / rest)
    kept = np.fmax(grids.spread(_share_kept(grids, fit, coarse)), clearness)
    kept[~grids.reached] = 1
    fitted = grids.interpolated(fit.fitted) + kept * rest
    if (is_lost := ~grids.reached & ~is_known).any():
        fitted[is_lost] = grids.spread(fit.fitted)[is_lost]
    # Interpolation moves a label's mean a little, which the fit did not.
    fitted += grids.excess_of_means(values - fitted, coarse - fit.fitted)
    remainder = None if fit.remainder is None else grids.interpolated(fit.remainder)

    interpolation = Interpolation(grids.spread, grids.reached, kept * rest_size)
    errors = fit.errors and interpolation.applied(fit.errors, noise_sd, None)
    noise_sd *= np.hypot(1, rest_size)
    entries = {
        "noise_model": fit.record["noise_model"] | {"sd": rms(noise_sd)},
        "missing_voxels": int(np.count_nonzero(~is_known)),
    }
    return FrameFit(
        fitted if remainder is None else fitted - remainder,
        fitted,
        noise_sd,
        {**fit.record, **entries},
        errors,
        remainder,
        {name: grids.spread(picture) for name, picture in fit.pictures.items()},
        fit.noise and fit.noise.on_finer_voxels(grids.fine.mask, grids.strides, noise_sd),
    )


def _share_kept(grids: Coarsening, fit: FrameFit, coarse: Floats) -> Floats:
    """The (m,) share that the `fit` would keep of detail beyond the working grid.

    That is the square of its share of the finest detail within it, as a filter falls.
    """
    voxels = grids.coarse

    def detail(values: Floats) -> Floats:
        scaled = (values - coarse.mean()) / (coarse.std() or 1)
        return np.asarray(scaled - voxels.local_means(scaled, _FINEST * (grids.strides > 1)))

    before = detail(coarse)
    shared = voxels.blurred(before * detail(fit.fitted), _POOLING)
    whole = voxels.blurred(before * before, _POOLING)
    return np.asarray(np.square(np.clip(shared / (whole + 1e-20), 0, 1)))
