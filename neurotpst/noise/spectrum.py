"""Power spectra of volumes, averaged over cells of frequency."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from neurotpst.arrays import Floats
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.compiled import current_threads

Complexes = NDArray[np.complexfloating[Any, Any]]

_FREQUENCIES_IN_A_CELL = 4
_MOST_CELLS = 40


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`power` in cells of |frequency| along each axis. White noise has its variance in every cell.

    For each axis, `centres` holds the cells' frequencies in cycles a voxel, and `shares` the part
    of all frequencies that each stands for.
    """

    power: Floats
    centres: tuple[Floats, ...]
    shares: tuple[Floats, ...]

    def with_power(self, power: Floats | float) -> Self:
        """Other values in the same cells."""
        return replace(self, power=np.broadcast_to(power, self.power.shape).astype(float))

    @cached_property
    def weights(self) -> Floats:
        """Each cell's share of all frequencies."""
        return np.asarray(np.einsum("i,j,k->ijk", *self.shares))

    @property
    def variance(self) -> float:
        """The mean power."""
        return float(np.vdot(self.weights, self.power))

    def frequencies(self, voxel_size: Floats) -> Floats:
        """The (3, ...) frequencies of the cells, in cycles for each unit of `voxel_size`."""
        per_length = (f / size for f, size in zip(self.centres, voxel_size, strict=True))
        return np.array(np.meshgrid(*per_length, indexing="ij"))

    def correlations(self) -> Floats:
        """The (3,) correlations between neighbours along each axis."""
        waves = np.cos(2 * np.pi * self.frequencies(np.ones(3)))
        waves -= np.tensordot(waves, self.weights, 3)[:, None, None, None]
        return np.asarray(np.tensordot(waves, self.weights * self.power, 3) / (self.variance or 1))

    def at(self, frequencies: list[Floats]) -> Floats:
        """The float32 power on the grid of three axes' `frequencies`, interpolated in the log."""
        matrices = [
            interpolation(abs(f.ravel()), centres)
            for f, centres in zip(frequencies, self.centres, strict=True)
        ]
        logs = np.log(np.maximum(self.power, 1e-12 * self.power.max() + 1e-30))
        return np.asarray(np.exp(along_axes(logs, matrices)))

    def upsampled(self, strides: Floats) -> "Spectrum":
        """That of the same values, interpolated to voxels that are (3,) `strides` times as short.

        A further cell along each such axis holds the new frequencies, which have no power.
        """
        centres = list(self.centres)
        shares = list(self.shares)
        for axis in np.flatnonzero(strides > 1):
            stride = strides[axis]
            # Far enough out that interpolation in the log leaves the last real cell its share.
            beyond = 0.5 + 4 * (0.5 - centres[axis][-1])
            centres[axis] = np.r_[centres[axis], beyond] / stride
            shares[axis] = np.r_[shares[axis], stride - 1] / stride
        power = np.pad(self.power, [(0, int(stride > 1)) for stride in strides])
        return Spectrum(power * strides.prod(), tuple(centres), tuple(shares))

    def radial(self, voxel_size: Floats, n_shells: int = 32) -> tuple[Floats, Floats]:
        """The frequencies of shells, in cycles a millimetre, and the mean power in each."""
        radii = np.linalg.norm(self.frequencies(voxel_size), axis=0).ravel()
        shells = (radii * (n_shells - 1e-6) / (radii.max() or 1)).astype(int)
        weights = self.weights.ravel()
        count, radius, power = (
            np.bincount(shells, weights * values) for values in (1.0, radii, self.power.ravel())
        )
        return radius[count > 0] / count[count > 0], power[count > 0] / count[count > 0]


class Fourier:
    """Transforms of volumes of one `shape`, padded with at least `margin` zeros."""

    def __init__(self, shape: tuple[int, ...], margin: int = 0) -> None:
        self._box = tuple(slice(n) for n in shape)
        self.shape = tuple(fft.next_fast_len(n + margin * (n > 1), real=True) for n in shape)
        self.frequencies = frequencies_of(self.shape)

    def forward(self, volume: Floats) -> Complexes:
        """The transform, in single precision."""
        single = np.asarray(volume, np.float32)
        return np.asarray(fft.rfftn(single, self.shape, workers=current_threads()))

    def inverse(self, transform: Complexes) -> Floats:
        """The volume, without its padding."""
        return np.asarray(fft.irfftn(transform, self.shape, workers=current_threads())[self._box])

    def white(self) -> Spectrum:
        """The spectrum of independent values of variance 1."""
        ones = np.ones([f.size for f in self.frequencies], np.float32)
        return self.in_cells(ones).with_power(1.0)

    def in_cells(self, power: Floats) -> Spectrum:
        """The means over cells of values at every frequency of the transform."""
        means = []
        centres = []
        shares = []
        for axis, n in enumerate(self.shape):
            sizes = abs(self.frequencies[axis].ravel())
            n_cells = int(np.clip(n // _FREQUENCIES_IN_A_CELL, 1, _MOST_CELLS))
            cells = np.minimum((2 * n_cells * sizes + 1e-4).astype(int), n_cells - 1)
            # The last axis holds only one of each pair of opposite frequencies.
            counts = np.where((axis == 2) & (sizes > 0) & (sizes < 0.5), 2.0, 1.0)
            members = (cells == np.arange(n_cells)[:, None]) * counts
            means.append(members / members.sum(axis=1, keepdims=True))
            centres.append(np.sqrt(means[-1] @ sizes**2))
            shares.append(members.sum(axis=1) / n)
        return Spectrum(along_axes(power, means).astype(float), tuple(centres), tuple(shares))

    def periodogram(self, transform: Complexes, weights: Floats) -> Spectrum:
        """The spectrum of a volume, from the `transform` of it times `weights`."""
        total = np.float32(np.square(weights).sum(dtype=float) or 1)
        return self.in_cells((transform.real**2 + transform.imag**2) / total)


def interpolation(frequencies: Floats, centres: Floats) -> Floats:
    """The (n, k) matrix from values at k `centres` to n `frequencies`, in straight lines."""
    return np.column_stack([np.interp(frequencies, centres, row) for row in np.eye(len(centres))])


def frequencies_of(shape: tuple[int, ...]) -> list[Floats]:
    """The open grid of a real transform's frequencies, in cycles a voxel."""
    axes = fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])
    return [axis.astype(np.float32) for axis in np.ix_(*axes)]
