"""What a run asks of a stage."""

from neurotpst.volume.fits import Fits
from neurotpst.volume.frames import Frames


class Stage:
    """It is built for one run, from the options that it needs, and overrides one step or both."""

    def prepare(self, frames: Frames) -> Frames:
        """Return the frames that are to be fitted. They may have other values, voxels or terms."""
        return frames

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the corrected fits.

        Parameters
        ----------
        fits : those of the frames that `prepare` returned
        frames : those that `prepare` was given

        Returns
        -------
        The fits of the `frames`. A fit is altered by `FrameFit.changed`, which keeps its errors,
        its remainder and its record in step.
        """
        return fits
