import pickle
from itertools import combinations

import numpy as np
import pytest
from exact_cases import box_mesh, points_in
from hypothesis import given
from hypothesis import strategies as st

from neurotpst import InputError, Mesh
from neurotpst.mesh.faces import ranked

CORNERS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1], [0.2, 0.2, 2], [1, 1, 0]]


@pytest.mark.parametrize(
    ("tetrahedra", "words"),
    [
        ([[0, 1, 2, 3], [0, 1, 2, 6]], "Tetrahedron 1 is flat"),
        ([[0, 1, 1, 3]], "Tetrahedron 0 is flat"),
        ([[0, 1, 2, 3], [3, 1, 0, 2]], "Tetrahedron 1 is repeated"),
        ([[0, 1, 2, 3], [0, 1, 2, 9]], "Tetrahedron 1 names vertex 9"),
        ([[0, 1, 2, -1]], "vertex -1"),
        ([[1, 2, 4, 7]], "1-based"),
        ([[0, 1, 2, 3.5]], "not whole"),
        ([[0, 1, 2, 3], [0, 1, 2, 4], [2, 1, 0, 5]], r"\[0, 1, 2\] is shared by three"),
        ([[0, 1, 2, 3], [2, 1, 0, 5]], "0 and 1 overlap"),
        ([[0, 1, 2]], r"shape \(T, 4\)"),
        (np.zeros((0, 4)), r"shape \(T, 4\)"),
        ([["a", 1, 2, 3]], "real numbers"),
    ],
)
def test_a_bad_element_is_named(tetrahedra, words):
    with pytest.raises(InputError, match=words):
        Mesh(CORNERS, tetrahedra)


def test_a_vertex_that_is_not_finite_is_named():
    with pytest.raises(InputError, match=r"Vertex 3 .* not finite"):
        Mesh([*CORNERS[:3], [0, 0, np.inf]], [[0, 1, 2, 3]])


def test_volumes_fill_the_box_and_gradients_are_dual_to_the_edges():
    assert box_mesh((2, 3, 1), jitter=0).volumes.sum() == pytest.approx(6)
    mesh = box_mesh()
    corners = mesh.vertices[mesh.tetrahedra]
    rises = mesh.barycentric_gradients @ (corners - corners[:, :1]).transpose(0, 2, 1)
    assert np.allclose(rises, np.eye(4) - np.eye(4)[:, :1])


@given(st.integers(0, 999))
def test_interior_faces_are_the_pairs_with_three_common_vertices(seed):
    mesh = box_mesh(seed=seed)
    rows = [set(row) for row in mesh.tetrahedra.tolist()]
    pairs = [(a, b) for a, b in combinations(range(len(rows)), 2) if len(rows[a] & rows[b]) == 3]
    assert sorted(map(tuple, mesh.interior_faces[:, ::2].tolist())) == pairs
    for a, i, b, j in mesh.interior_faces:
        assert rows[a] ^ rows[b] == {mesh.tetrahedra[a, i], mesh.tetrahedra[b, j]}


def test_copies_pair_only_across_their_face():
    vertices = np.array(CORNERS[:3] + [CORNERS[3]] * 5 + [CORNERS[4]] * 5, dtype=float)
    mesh = Mesh.unchecked(vertices, np.array([[0, 1, 2, apex] for apex in range(3, 13)]))
    pairs = sorted(map(tuple, mesh.interior_faces[:, ::2].tolist()))
    assert pairs == [(a, b) for a in range(5) for b in range(5, 10)]


@given(st.integers(0, 999), st.sampled_from([1e-6, 1, 1e4]))
def test_points_are_found_in_their_own_tetrahedra(seed, unit):
    box = box_mesh((4, 3, 3), seed=seed)
    mesh = Mesh((box.vertices + 100) * unit, box.tetrahedra)
    points = points_in(mesh, 3, seed)
    located = mesh.locate(points)
    assert np.array_equal(located.tetrahedra, np.repeat(np.arange(216), 3))
    corners = mesh.vertices[mesh.tetrahedra[located.tetrahedra]]
    assert np.allclose((located.barycentric[:, None] @ corners)[:, 0] / unit, points / unit)


def test_boundary_points_are_inside_and_others_are_not():
    mesh = box_mesh(jitter=0)
    on_faces = np.argwhere(np.ones((7, 7, 7))) / 3
    assert (mesh.locate(on_faces).tetrahedra >= 0).all()
    away = [[-1e-4, 1, 1], [9, 9, 9], [np.nan, 1, 1], [np.inf, 1, 1]]
    assert (mesh.locate(away).tetrahedra == -1).all()
    assert len(mesh.locate(np.zeros((0, 3))).tetrahedra) == 0


def test_subset_and_pickle_keep_the_geometry():
    mesh = box_mesh()
    keep = np.arange(48) < 5
    part = pickle.loads(pickle.dumps(mesh.subset(keep)))
    assert np.array_equal(part.vertices[part.tetrahedra], mesh.vertices[mesh.tetrahedra[keep]])
    assert len(part.vertices) == len(np.unique(mesh.tetrahedra[keep]))


@pytest.mark.parametrize("width", [1, 2, 4])
def test_rows_are_ranked_as_numpy_ranks_them(width):
    rows = 3 * np.random.default_rng(width).integers(1, 5, (200, width))
    assert np.array_equal(ranked(rows.T), np.unique(rows, axis=0, return_inverse=True)[1].ravel())
