import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.split import connected_parts, split_mesh

OBLIQUE = np.array([[2, 0.3, 0, 5], [0, -1.5, 0.2, -7], [0.1, 0, 3, 1], [0, 0, 0, 1.0]])


def random_regions(seed, n_regions):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(9, 10, 8)), 0.8)
    return np.digitize(field, np.quantile(field, np.linspace(0.4, 1, n_regions + 1)[:-1]))


def positions(mesh, located):
    corners = mesh.vertices[mesh.tetrahedra[located.tetrahedra]]
    return np.einsum("nc,ncx->nx", located.barycentric, corners)


@given(st.integers(0, 999), st.sampled_from([0.7, 1, 1.5, 2, 3, 5.3]))
def test_a_lattice_is_a_valid_mesh_that_holds_every_voxel(seed, step):
    mask = random_regions(seed, 1) > 0
    grid = Grid(mask.shape, OBLIQUE)
    mesh, located = lattice_mesh(mask, grid, [step] * 3)
    nt.Mesh(mesh.vertices, mesh.tetrahedra)
    np.testing.assert_allclose(mesh.volumes, step**3 * grid.voxel_volume / 6)
    assert located.barycentric.min() > -1e-8
    np.testing.assert_allclose(
        positions(mesh, located), grid.to_world(np.argwhere(mask)), atol=1e-9
    )


def test_every_diagonal_runs_from_an_even_corner_to_an_odd_one():
    mask = np.ones((9, 9, 9), dtype=bool)
    mesh, _ = lattice_mesh(mask, Grid(mask.shape, np.eye(4)), [2, 2, 2])
    n_odd = (np.rint(mesh.vertices / 2) % 2).sum(axis=1)
    assert (n_odd[mesh.tetrahedra] == [0, 1, 2, 3]).all()


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([2, 3.4]))
def test_no_vertex_of_a_split_mesh_serves_two_parts(seed, n_regions, step):
    regions = random_regions(seed, n_regions).astype(np.int32)
    mask, grid = regions > 0, Grid(regions.shape, OBLIQUE)
    mesh, located = split_mesh(*lattice_mesh(mask, grid, [step] * 3), regions, grid)
    np.testing.assert_allclose(
        positions(mesh, located), grid.to_world(np.argwhere(mask)), atol=1e-9
    )
    parts = np.repeat(connected_parts(regions)[mask], 4)
    pairs = np.unique([mesh.tetrahedra[located.tetrahedra].ravel(), parts], axis=1)
    assert len(np.unique(pairs[0])) == pairs.shape[1]


@pytest.mark.parametrize("seed", range(3))
def test_connected_parts_agree_with_scipy(seed):
    mask = np.random.default_rng(seed).random((12, 11, 10)) < 0.33
    np.testing.assert_array_equal(
        connected_parts(mask.astype(np.int32)) + 1, ndimage.label(mask)[0]
    )
