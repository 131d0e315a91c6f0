"""Atlases, labels and masks on another grid keep their places."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import neurotpst as nt
from neurotpst.mesh.fractions import label_fractions, nearest_labels
from neurotpst.mesh.grid import Grid

FINE = Grid((42, 42, 42), np.eye(4))


def cube(edge, shift=0.0, flip=1):
    """One of three voxels a side, on voxels of this `edge`. Returns it with its centre."""
    numbers = np.zeros((15, 15, 15), int)
    numbers[6:9, 6:9, 6:9] = 1
    centre = np.array([20, 20, 20]) + shift
    linear = np.diag([flip, 1.0, 1.0]) * edge
    return numbers, Grid(numbers.shape, from_matvec(linear, centre - linear @ [7, 7, 7])), centre


def centroid(weights):
    return np.average(np.argwhere(np.ones(FINE.shape)), 0, np.ravel(weights))


@pytest.mark.parametrize("edge", [1 / 3, 1, 1.5, 2, 3, 4])
@pytest.mark.parametrize("shift", [0, 0.5, 1e-4])
@pytest.mark.parametrize("flip", [1, -1])
def test_a_regions_shares_keep_its_volume_and_its_centre(edge, shift, flip):
    numbers, source, centre = cube(edge, shift, flip)
    shares = label_fractions(numbers, source, FINE)
    assert shares.sum(axis=1) == pytest.approx(1)
    assert shares[:, [1]].sum() == pytest.approx((3 * edge) ** 3, rel=1e-3)
    assert centroid(shares[:, [1]].toarray()) == pytest.approx(centre, abs=1e-3)


def test_so_they_do_on_an_oblique_grid_of_thick_slices():
    numbers, source, centre = cube(4, 0.3)
    linear = Rotation.from_rotvec([0.5, 0.2, -0.3]).as_matrix() * [1, 1, 4]
    target = Grid((40, 40, 12), from_matvec(linear, 20 - linear @ [20, 20, 6]))
    shares = label_fractions(numbers, source, target)[:, [1]].toarray().ravel()
    places = target.to_world(np.argwhere(np.ones(target.shape)))
    assert 4 * shares.sum() == pytest.approx(12**3, rel=0.005)
    assert np.average(places, 0, shares) == pytest.approx(centre, abs=0.05)


@pytest.mark.parametrize(("edge", "shift"), [(2, 0), (2, 1e-4), (2, -1e-4), (1, 0.5), (4, 0)])
@pytest.mark.parametrize("around", [0, 2])
def test_a_centre_on_a_face_goes_to_no_side_by_habit(edge, shift, around):
    numbers, source, centre = cube(edge, shift)
    labels = nearest_labels(np.where(numbers, 1, around), source, FINE)
    assert centroid(labels == 1) == pytest.approx(centre, abs=1e-3)
    renumbered = nearest_labels(np.where(numbers, 5, around), source, FINE)
    assert np.array_equal(renumbered == 5, labels == 1)


@pytest.mark.parametrize("role", ["atlas_img", "mask_img", "labels_img"])
def test_a_coarse_cube_on_a_ramp_has_the_mean_at_its_centre(role):
    ramp = nib.Nifti1Image(100.0 + np.indices(FINE.shape)[0], FINE.affine)
    everything = nib.Nifti1Image(np.ones(FINE.shape), FINE.affine)
    numbers, source, _ = cube(2)
    given = {"atlas_img": everything} | {role: nib.Nifti1Image(numbers * 1.0, source.affine)}
    if role == "atlas_img":
        given["mask_img"] = everything
    with pytest.warns(match="cuts off") if role != "atlas_img" else np.errstate():
        table = nt.denoise(ramp, fwhm=0, **given).regions
    assert table["mean"] == pytest.approx([120])
