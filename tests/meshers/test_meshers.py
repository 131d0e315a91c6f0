import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import neurotpst as nt
from neurotpst.datasets import horseshoe
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.quality import points_held, shape_parameters
from neurotpst.meshers import fill
from neurotpst.meshers.from_mask import mesh_voxels
from neurotpst.meshers.surface import Simplifier, Surface

needs_program = pytest.mark.skipif(not shutil.which("tetgen"), reason="tetgen is not on PATH")
MESHERS = ["lattice", "surface", pytest.param("iso2mesh", marks=needs_program)]

X, Y, Z = np.indices((28, 28, 28)) - 13.5
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
BALL = RADIUS < 10
AWKWARD = {
    "two parts": (RADIUS < 12) & (np.abs(X) > 2),
    "hollow": (RADIUS < 13) & (RADIUS > 8),
    "ring": (np.hypot(X, Y) - 9) ** 2 + Z**2 < 12,
    "curved sheet": (np.abs(RADIUS - 11) < 0.6) & (Z > 0),
    "stray voxels": BALL | (np.random.default_rng(0).random(BALL.shape) < 0.001),
    "one slice": np.ones((20, 20, 1), bool),
    "whole grid": np.ones((12, 9, 7), bool),
    "one voxel": np.ones((1, 1, 1), bool),
    "corner to corner": (X == Y) & (Y == Z),
    "sponge": ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(20, 20, 20)), 1) > 0,
}


def oblique(shape):
    """Turned, mirrored, with unequal voxels, and far from the origin."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() * [-2, 2.5, 3]
    affine[:3, 3] = [900, -40, 7]
    return Grid(shape, affine)


def assert_valid_cover(mesh, points):
    nt.Mesh(mesh.vertices, mesh.tetrahedra)
    assert (mesh.locate(points).tetrahedra >= 0).all()


def mask_points(image):
    return nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() > 0))


def volume_ratio(mesh, image):
    return mesh.volumes.sum() / len(mask_points(image)) / abs(np.linalg.det(image.affine))


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize("mesher", ["lattice", "surface"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_masks_are_covered(name, mesher):
    mask, grid = AWKWARD[name], oblique(AWKWARD[name].shape)
    mesh = mesh_voxels(mask, grid, mesher=mesher, n_tetrahedra=500)
    assert_valid_cover(mesh, grid.to_world(np.argwhere(mask)))
    assert len(mesh.tetrahedra) < 1000


@pytest.mark.parametrize("name", ["two parts", "hollow", "ring"])
def test_gaps_cavities_and_tunnels_stay_empty(name):
    grid = oblique(BALL.shape)
    mesh = mesh_voxels(AWKWARD[name], grid, mesher="surface", n_tetrahedra=800)
    assert mesh.locate(grid.to_world(np.full((1, 3), 13.5))).tetrahedra[0] == -1


def test_a_simplified_ring_is_still_a_closed_ring():
    mask = AWKWARD["ring"]
    surface = Simplifier(mask, Grid(mask.shape, np.eye(4)), np.argwhere(mask) * 1.0).surface(5.0)
    directed = {tuple(edge) for edge in surface.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)}
    assert len(directed) == 3 * len(surface.faces) < 600
    assert directed == {(end, start) for start, end in directed}
    assert len(surface.vertices) - len(surface.edges) + len(surface.faces) == 0


@pytest.mark.parametrize("mesher", ["lattice", "surface"])
@pytest.mark.parametrize("cell_size", [1.3, 9.0])
def test_cell_size_sets_the_edges(mesher, cell_size):
    image = nib.Nifti1Image(BALL.astype("u1"), np.diag([2.0, 2, 2, 1]))
    mesh = nt.mesh_from_mask(image, cell_size=cell_size, mesher=mesher)
    assert_valid_cover(mesh, mask_points(image))
    assert cell_size**3 / 12 < np.median(mesh.volumes) < cell_size**3 / 5


@pytest.mark.parametrize("mesher", ["lattice", "surface"])
def test_the_stored_orientation_does_not_matter(mesher):
    image = nib.Nifti1Image((BALL & (X + 2 * Y < 9)).astype("u1"), np.diag([2.0, 3, 2.5, 1]))
    turned = image.as_reoriented([[2, -1], [0, -1], [1, 1]])
    first, second = (nt.mesh_from_mask(each, 200, mesher=mesher) for each in (image, turned))
    np.testing.assert_array_equal(first.tetrahedra, second.tetrahedra)
    np.testing.assert_allclose(first.vertices, second.vertices, atol=1e-9)


@needs_program
def test_iso2mesh_runs_twice_at_once_and_leaves_the_home_folder_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    masks, grid = [BALL, AWKWARD["ring"]], oblique(BALL.shape)
    with ThreadPoolExecutor(2) as pool:
        meshes = pool.map(lambda m: mesh_voxels(m, grid, mesher="iso2mesh", cell_size=12), masks)
    for mesh, mask in zip(meshes, masks, strict=True):
        assert_valid_cover(mesh, grid.to_world(np.argwhere(mask)))
    assert not (tmp_path / "iso2mesh-tools").exists()


def test_what_is_not_installed_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(nt.InputError, match="apt install tetgen"):
        mesh_voxels(BALL, oblique(BALL.shape), mesher="iso2mesh")
    monkeypatch.setitem(sys.modules, "tetgen", None)
    with pytest.raises(nt.InputError, match=r"pip install .*\[mesh\]"):
        mesh_voxels(BALL, oblique(BALL.shape), mesher="surface")


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("import os; os._exit(139)", "status 139"),
        ("import time; time.sleep(600)", "did not finish"),
    ],
)
def test_a_crash_or_a_hang_becomes_an_error(program, message, tmp_path, monkeypatch):
    (tmp_path / "worker.py").write_text(program)
    monkeypatch.setattr(fill, "WORKER", tmp_path / "worker.py")
    if "sleep" in program:
        monkeypatch.setattr(fill, "LEAST_PATIENCE_SECONDS", 0.1)
    with pytest.raises(nt.InputError, match=message):
        mesh_voxels(BALL, oblique(BALL.shape), mesher="surface")


def test_tetgen_failing_on_a_surface_that_crosses_itself_is_an_error():
    corners = np.vstack([np.zeros(3), np.eye(3)])
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], dtype=np.int64)
    crossed = Surface(np.vstack([corners, corners + 0.2]), np.vstack([faces, faces + 4]))
    with pytest.raises(fill.FillError):
        fill.fill(crossed, "surface", 1.0, 10)


@pytest.mark.parametrize(
    "options",
    [
        {"n_tetrahedra": 0},
        {"n_tetrahedra": 10**12},
        {"n_tetrahedra": "auto"},
        {"cell_size": 1e-200},
        {"cell_size": float("nan")},
        {"cell_size": 4, "n_tetrahedra": 100},
        {"mesher": "gmsh"},
    ],
)
def test_bad_requests_are_refused(options):
    with pytest.raises(nt.InputError):
        mesh_voxels(BALL, oblique(BALL.shape), **options)


def test_quality_of_a_regular_tetrahedron():
    mesh = nt.Mesh([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], [[0, 1, 2, 3]])
    assert shape_parameters(mesh)[0] == pytest.approx(np.sqrt(24))
    assert mesh.volumes[0] == pytest.approx(8 / 3)
    assert points_held(mesh, np.array([[0, 0, 0], [0.1, 0, 0], [5, 5, 5]])).tolist() == [2]


CLOUDS = {
    "few": np.random.default_rng(0).random((12, 3)),
    "tiny and far": np.random.default_rng(0).random((800, 3)) * 1e-9 + 1e-4,
    "thinning out": np.random.default_rng(0).normal(size=(1500, 3)),
    "distant slices": np.argwhere(np.ones((30, 30, 4))) * [1.0, 1, 7],
}


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize("name", CLOUDS)
def test_a_cloud_gives_one_solid(name):
    points = CLOUDS[name]
    middle = points.mean(axis=0)
    assert_valid_cover(nt.mesh_from_points(points, 300), np.vstack([points, middle]))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.zeros((50, 3)), "distinct"),
        (np.ones((50, 2)), "shape"),
        (np.random.default_rng(0).random((50, 3)) * [1, 1, 0], "plane"),
        (np.full((50, 3), np.nan), "NaN"),
    ],
)
def test_clouds_with_no_volume_are_refused(points, message):
    with pytest.raises(nt.InputError, match=message):
        nt.mesh_from_points(points)


@pytest.mark.shared_data
@pytest.mark.parametrize("mesher", MESHERS)
@pytest.mark.parametrize("name", ["mri/asl_mask", "pet/fdg_cn_template_mask_aligned"])
@pytest.mark.slow
def test_real_masks(shared, name, mesher):
    image = nib.load(shared / "data" / f"{name}.nii.gz")
    mesh = nt.mesh_from_mask(image, n_tetrahedra=600, mesher=mesher)
    assert_valid_cover(mesh, mask_points(image))
    assert 400 <= len(mesh.tetrahedra) <= 900
    assert volume_ratio(mesh, image) < (1.6 if mesher == "lattice" else 1.4)
    assert np.median(shape_parameters(mesh)) < 10


@pytest.mark.parametrize("mesher", MESHERS)
@pytest.mark.slow
def test_the_mni152_mask(mesher):
    from nilearn.datasets import load_mni152_brain_mask

    image = load_mni152_brain_mask(resolution=2)
    assert_valid_cover(nt.mesh_from_mask(image, mesher=mesher), mask_points(image))


@pytest.mark.slow
def test_the_horseshoes_slot_stays_open():
    domain = horseshoe()
    points = domain.sample(20_000)
    mesh = nt.mesh_from_points(points)
    assert_valid_cover(mesh, points)
    slot = np.random.default_rng(0).uniform([0.5, 0, -0.5], [3, 0, 0.5], (1000, 3))
    assert (mesh.locate(slot).tetrahedra < 0).all()


@pytest.mark.shared_data
@pytest.mark.slow
def test_a_real_mask_as_a_cloud(shared):
    image = nib.load(shared / "data/mri/asl_mask.nii.gz")
    mesh = nt.mesh_from_points(mask_points(image), n_tetrahedra=600)
    assert_valid_cover(mesh, mask_points(image))
    assert 400 <= len(mesh.tetrahedra) <= 900
    assert volume_ratio(mesh, image) < 1.4
