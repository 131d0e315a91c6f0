import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from volumes import AFFINE, ball, image, noise, shells

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.spline.counts import finest_lattice_counts
from neurotpst.spline.interpolation import interpolating
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.spline import Spline
from neurotpst.volume.cells import BY_DIFFERENCES


@pytest.mark.parametrize(
    ("curved", "reach", "share"), [(1, 3, 1), (0, 9, 0.97)], ids=["quadratic", "plane"]
)
def test_a_polynomial_is_the_same_between_the_voxels(curved, reach, share):
    """A plane holds at the mask's edge too, but where all a tetrahedron's voxels lie in a face."""

    def polynomial(points):
        x, y, z = points.T
        return 3 + x - 2 * z + curved * (x * y - z**2) / 10

    voxels = voxels_of(ball(12), None, Grid((12,) * 3, AFFINE))
    meshed = MeshedMask.of(voxels, FINEST, soft=True)
    values = polynomial(voxels.grid.to_world(np.argwhere(voxels.mask)))
    coefficients = interpolating(meshed.mesh, meshed.located, values[:, None])[:, 0]
    offsets = np.random.default_rng(0).normal(size=(300, 3))
    points = 11 + reach * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    spline = Spline(meshed.mesh, 2, coefficients, "soft")
    misses = abs(spline(points) - polynomial(points))
    assert np.mean(misses < 1e-6) >= share
    assert misses.max() < 0.2


@given(st.integers(0, 999), st.booleans())
def test_counting_from_the_shell_gives_the_whole_meshs_numbers(seed, has_labels):
    shape = (19, 22, 17 + seed % 4)
    mask = noise(shape, seed, fwhm=4 + seed % 12) > -1.2
    labels = (noise(shape, seed + 1, fwhm=20) > 0) * has_labels
    meshed = MeshedMask.of(voxels_of(mask, labels, Grid(shape, AFFINE)), BY_DIFFERENCES, True)
    mesh = meshed.mesh
    whole = [len(mesh.vertices), len(mesh.tetrahedra), number_coefficients(mesh, 2).max() + 1]
    assert list(finest_lattice_counts(meshed.regions)) == whole


def test_a_fit_by_differences_is_stored_and_redrawn_as_any_spline(tmp_path):
    mask = ball(18) & (noise((18,) * 3, 1, fwhm=4) > -1)
    result = nt.denoise(image(shells(18) + 0.2 * noise(mask.shape)), image(mask))
    assert result.sidecar["steering"]["roughness"] == "differences"
    result.spline.to_filename(tmp_path / "spline.npz")
    spline = Spline.from_filename(tmp_path / "spline.npz")
    fitted = result.img.get_fdata()[mask]
    np.testing.assert_allclose(spline(2.0 * np.argwhere(mask)), fitted, atol=1e-5)
    counts = len(spline.mesh.vertices), len(spline.mesh.tetrahedra), len(spline.coefficients)
    keys = "n_vertices", "n_tetrahedra", "n_coefficients"
    assert counts == tuple(result.sidecar["mesh"][key] for key in keys)
