"""What scanners and pipelines do to a volume afterwards. Training has its own code for these."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import nibabel as nib
import numpy as np
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from neurotpst.arrays import Floats, Ints
from neurotpst.simulate.phantom import Phantom, gaussian
from phantoms.scanner import rotated

Scan = TypeVar("Scan", bound=Phantom)

# The SD of the Gaussian that makes a warp smooth.
_WARP_SD_MM = 10


def filtered(scan: Scan, fwhm: float) -> Scan:
    """Through a Gaussian of `fwhm` mm."""
    return _each(scan, lambda volume: gaussian(volume, scan.affine, fwhm))


def rounded(scan: Scan, n_levels: int, by_slice: bool = False) -> Scan:
    """To so many grey levels up to the brightest in the mask, or in each slice."""
    top = np.quantile(scan.truth[scan.mask], 0.999)
    if by_slice:
        top = np.maximum(scan.noisy.max(axis=(0, 1)), top / 100)
    return replace(scan, noisy=np.rint(scan.noisy * n_levels / top) * top / n_levels)


def resliced(scan: Scan, degrees: tuple[float, float, float] = (8, -5, 11)) -> Scan:
    """Turned about its centre, trilinearly."""
    sizes = nib.affines.voxel_sizes(scan.affine)
    mask = rotated(scan.mask.astype(np.float32), sizes, degrees) > 0.99
    return replace(_each(scan, lambda volume: rotated(volume, sizes, degrees)), mask=mask)


def zero_filled(scan: Scan) -> Scan:
    """To twice the matrix within slices, by padding k-space."""

    def doubled(volume: Floats) -> Floats:
        for axis in (0, 1):
            volume = signal.resample(volume, 2 * volume.shape[axis], axis=axis)
        return volume

    mask = scan.mask.repeat(2, axis=0).repeat(2, axis=1)
    return replace(_each(scan, doubled), mask=mask, affine=scan.affine @ np.diag([0.5, 0.5, 1, 1]))


def upsampled(scan: Scan, factor: float) -> Scan:
    """To voxels that are `factor` times as fine along every axis, trilinearly."""

    def zoomed(volume: Floats) -> Floats:
        return np.asarray(ndimage.zoom(volume, factor, order=1))

    affine = scan.affine @ np.diag([1 / factor] * 3 + [1])
    return replace(_each(scan, zoomed), mask=zoomed(scan.mask * 1.0) > 0.5, affine=affine)


def on_fine_voxels(scan: Scan, order: int = 1, edge: float = 1.0) -> Scan:
    """Moved rigidly onto voxels of `edge` mm, as into a T1's space, by a spline of this `order`."""
    sizes = nib.affines.voxel_sizes(scan.affine)
    shape = np.ceil(np.multiply(scan.mask.shape, sizes) / edge).astype(int)
    return _mapped(scan, _turned(shape, edge, (4, -3, 6)), edge, order)


def warped(scan: Scan, order: int = 1, edge: float = 2.0, seed: int = 0) -> Scan:
    """Onto voxels of `edge` mm through a smooth random field, as into a template's space.

    The log of its Jacobian has an SD of about 0.3.
    """
    sizes = nib.affines.voxel_sizes(scan.affine)
    shape = np.ceil(np.multiply(scan.mask.shape, sizes) / edge).astype(int)
    white = np.random.default_rng([seed, 40]).standard_normal((3, *shape), np.float32)
    moves = ndimage.gaussian_filter(white, _WARP_SD_MM / edge, mode="wrap", axes=(1, 2, 3))
    divergence = sum(np.gradient(move, edge, axis=axis) for axis, move in enumerate(moves))
    moves *= 0.3 / np.std(divergence)
    return _mapped(scan, _turned(shape, edge, (-3, 2, 4)) + moves, edge, order)


def _turned(shape: Ints, edge: float, degrees: tuple[float, float, float]) -> Floats:
    """The (3, *shape) places, in mm from the middle, of a grid's voxels after a turn."""
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    offsets = (np.indices(tuple(shape), np.float32).T - np.float32((shape - 1) / 2)).T
    return np.asarray(np.tensordot(np.float32(edge * turn), offsets, 1))


def _mapped(scan: Scan, places: Floats, edge: float, order: int) -> Scan:
    """The scan at the `places`, which are in mm from its middle."""
    sizes = nib.affines.voxel_sizes(scan.affine)
    indices = (places.T / sizes + (np.array(scan.mask.shape) - 1) / 2).T

    def sampled(volume: Floats) -> Floats:
        return np.asarray(ndimage.map_coordinates(volume, indices, order=order, mode="mirror"))

    mask = ndimage.map_coordinates(scan.mask * 1.0, indices, order=1) > 0.5
    return replace(_each(scan, sampled), mask=mask, affine=np.diag([edge, edge, edge, 1.0]))


def _each(scan: Scan, step: Callable[[Floats], Floats]) -> Scan:
    return replace(scan, truth=step(scan.truth), noisy=step(scan.noisy))
