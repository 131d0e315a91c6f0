from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import neurotpst as nt
from neurotpst.image.reconstruct import draw
from neurotpst.mesh.grid import Grid
from neurotpst.spline.support import VoxelSupport

TURN = Rotation.from_euler("xyz", [20, -10, 30], degrees=True).as_matrix()
GRID = Grid((24, 22, 20), from_matvec(TURN * [1.5, 2, 2.5], [3, -4, 5]))
MASK = np.indices(GRID.shape)[0] > 0
CENTRES = GRID.to_world(np.argwhere(MASK))
WAVE = np.array([0.2, -0.15, 0.1])


def guided(term):
    """The constant 1 on one large tetrahedron, plus the `term`."""
    mesh = nt.Mesh(900 * np.eye(4, 3) - 150, [[0, 1, 2, 3]])
    ones = np.ones((10, *term.shape[1:]))
    return nt.Spline(mesh, 2, ones, 1, VoxelSupport(GRID, MASK), term)


@pytest.mark.parametrize("orders", [(0, 0, 0), (1, 0, 0), (0, 0, 1), (1, 1, 0), (0, 2, 0)])
def test_values_and_derivatives_between_oblique_voxels_include_the_term(orders):
    points = GRID.to_world(np.random.default_rng(0).uniform(7, 13, (200, 3)))
    size = np.prod(WAVE**orders)
    expected = size * np.sin(points @ WAVE + sum(orders) * np.pi / 2) + (not any(orders))
    found = guided(np.sin(CENTRES @ WAVE))(points, orders)
    np.testing.assert_allclose(found, expected, atol=0.02 * abs(size))


def test_the_mean_includes_the_term_and_outside_the_mesh_stays_nan():
    term = np.random.default_rng(0).uniform(size=(len(CENTRES), 2))
    spline = guided(term)
    np.testing.assert_allclose(spline.mean(), 1 + term.mean(axis=0))
    np.testing.assert_allclose(spline.integral(), (1 + term).sum(axis=0) * GRID.voxel_volume)
    assert np.isnan(spline([[1e4, 0, 0]])).all()
    np.testing.assert_allclose(spline(CENTRES + 1e-4), 1 + term, atol=1e-3)


def test_only_a_term_makes_the_file_version_2(tmp_path, monkeypatch):
    spline = guided(np.random.default_rng(0).normal(size=(len(CENTRES), 3)).astype(np.float32))
    for version, term in [(1, None), (1, 0 * spline.guide_term), (2, spline.guide_term)]:
        replace(spline, guide_term=term).to_filename(tmp_path / "fit.npz")
        with np.load(tmp_path / "fit.npz") as stored:
            assert (stored["version"], "guide_term" in stored) == (version, version == 2)
    monkeypatch.setattr("neurotpst.image.reconstruct._BATCH_VALUES", 2 * len(CENTRES))
    frames = [volume[MASK] for volume in draw(nt.Spline.from_filename(tmp_path / "fit.npz"), GRID)]
    np.testing.assert_allclose(np.transpose(frames), 1 + spline.guide_term, atol=1e-6)


def test_a_term_of_another_shape_is_refused():
    with pytest.raises(nt.InputError, match="a row for each voxel"):
        guided(np.ones(5))
