"""The network that says how much of an image's spectrum is noise, and how far off that may be.

It is written in operations that NumPy and PyTorch share, so training runs this very code.
"""

import operator
from collections.abc import Mapping
from typing import NamedTuple

from neurotpst.arrays import Floats

N_BLOCKS = 3


class Prediction(NamedTuple):
    """For k images. A `doubt` is the log of the mean absolute error that is to be expected.

    Attributes
    ----------
    log_shares : (k, bins) of the noise in the image's power
    bin_doubts : (k, bins) of those
    doubts : (k, 2) of the log of the noise's SD, and of the same after heavy smoothing
    exponents : (k, 3) how much of each factor of the measured level is the noise's, not anatomy's
    """

    log_shares: Floats
    bin_doubts: Floats
    doubts: Floats
    exponents: Floats


class NoiseNetwork:
    """Bins of frequency exchange features along each axis and with their shells, in a few blocks.

    Besides what is trained, the `weights` hold the matrices `shells` and `shell_means`.
    """

    # Training has a quicker way to do this.
    rectified = staticmethod(operator.methodcaller("clip", min=0))

    def __init__(self, weights: Mapping[str, Floats]) -> None:
        self._weights = weights

    def __call__(self, of_bins: Floats, of_shells: Floats, of_whole: Floats) -> Prediction:
        """From a view's features."""
        whole = self.rectified(self._dense(of_whole, "whole"))
        bins: Floats = self._dense(of_bins, "bins") + self._dense(whole, "whole_to_bins")
        shells: Floats = self._dense(of_shells, "shells") + whole + self._weights["shell_places"]
        for number in range(N_BLOCKS):
            bins, shells = self._block(bins, shells, f"block{number}")
        last = self._dense(bins, "bin_outputs")
        summary = self._dense(self.rectified(self._dense(shells, "summary")).mean(1), "outputs")
        # The noise's power is part of the image's where that is a share, and else stands free.
        logs = 4 * of_bins[..., 0]
        free = last[..., 0] * 2 - logs * (0.5 + last[..., 1] / 4).clip(0, 1)
        # A smooth minimum with about 0. The measured power errs a little, so it may be passed.
        log_shares = (free - (free * free + 0.05) ** 0.5) / 2 + last[..., 2].clip(-2, 2) / 8
        return Prediction(
            log_shares, last[..., 3] - 2, summary[:, :2] - 2, summary[:, 2:] / 4 + 0.7
        )

    def _block(self, bins: Floats, shells: Floats, name: str) -> tuple[Floats, Floats]:
        weights = self._weights
        count = len(bins)
        pooled = self._dense(weights["shell_means"] @ bins, f"{name}.pool")
        merged = _normalised(shells + pooled)
        mixed = (
            (weights[f"{name}.across"] @ merged[:, None])
            .swapaxes(1, 2)
            .reshape(count, merged.shape[1], -1)
        )
        hidden = self.rectified(
            self._dense(merged, f"{name}.own") + self._dense(mixed, f"{name}.others")
        )
        shells = shells + self._dense(hidden, f"{name}.shells")

        along = weights[f"{name}.along"]
        side = len(weights[f"{name}.along"])
        x, y, z = (
            (along @ bins.reshape(count * side**axis, side, -1)).reshape(bins.shape)
            for axis in range(3)
        )
        # The shells' part brings the offset with it.
        hidden = weights["shells"] @ self._dense(_normalised(shells), f"{name}.spread")
        hidden = (
            hidden + self._linear(bins, f"{name}.bin") + self._linear(x + y + z, f"{name}.near")
        )
        return bins + self._linear(self.rectified(hidden), f"{name}.bins"), shells

    def _linear(self, features: Floats, name: str) -> Floats:
        rows = features.reshape(-1, features.shape[-1]) @ self._weights[f"{name}.kernel"]
        outputs: Floats = rows.reshape(*features.shape[:-1], -1)
        return outputs

    def _dense(self, features: Floats, name: str) -> Floats:
        return self._linear(features, name) + self._weights[f"{name}.offset"]


def _normalised(features: Floats) -> Floats:
    scaled: Floats = features / ((features * features).mean(-1)[..., None] + 0.1) ** 0.5
    return scaled
