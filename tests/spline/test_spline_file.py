import io
import tracemalloc
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from mutations import mutate

import neurotpst as nt
from neurotpst.image.reconstruct import draw
from neurotpst.imagefiles.regrid import choose_layout
from neurotpst.spline.support import VoxelSupport

# Written by the first release, and never to be written again: 1 + x - 2y + 3z + xy, of degree 2,
# on a 4 × 5 × 6 image of 2 mm voxels in LAS order whose mask lacks the lowest slice.
VERSION_1 = Path(__file__).parent / "data" / "version_1.npz"


def members():
    with zipfile.ZipFile(VERSION_1) as zipped:
        return {name: zipped.read(name) for name in zipped.namelist()}


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def altered(folder, **contents):
    """The version 1 file with members replaced by bytes or arrays, or removed by None."""
    with zipfile.ZipFile(folder / "fit.npz", "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in (members() | {f"{k}.npy": v for k, v in contents.items()}).items():
            if content is not None:
                zipped.writestr(name, content if isinstance(content, bytes) else npy(content))
    return folder / "fit.npz"


def test_version_1_stays_readable():
    spline = nt.Spline.from_filename(VERSION_1)
    x, y, z = points = np.random.default_rng(0).uniform([0, 0, 2], [6, 8, 10], (50, 3)).T
    np.testing.assert_allclose(spline(points.T), 1 + x - 2 * y + 3 * z + x * y, atol=1e-9)
    assert (spline.degree, spline.smoothness, spline.support.mask.sum()) == (2, 1, 100)
    assert nib.aff2axcodes(choose_layout(spline, None, None).affine) == ("L", "A", "S")


@pytest.mark.parametrize("smoothness", ["soft", 0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_round_trip_changes_nothing(tmp_path, smoothness, dtype):
    first = nt.Spline.from_filename(VERSION_1)
    old, rng = first.support, np.random.default_rng(0)
    owners = rng.integers(len(first.mesh.tetrahedra), size=old.mask.sum())
    coefficients = rng.normal(size=(3, len(first.coefficients))).astype(dtype).T
    support = VoxelSupport(old.grid, old.mask, owners, old.header)
    nt.Spline(first.mesh, 2, coefficients, smoothness, support).to_filename(tmp_path / "fit")
    read = nt.Spline.from_filename(tmp_path / "fit")
    np.testing.assert_array_equal(read.coefficients, coefficients, strict=True)
    np.testing.assert_array_equal(read.support.owners, owners)
    np.testing.assert_array_equal(read.support.mask, old.mask)
    assert (read.smoothness, read.support.header) == (smoothness, old.header)
    assert all(a.dtype != object for a in np.load(tmp_path / "fit", allow_pickle=False).values())


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"version": 3, "vertices": None}, "newer"),
        ({"version": 2}, "no guide_term"),
        ({"guide_term": np.ones(100)}, "version 1 does not know"),
        ({"version": 2, "guide_term": np.ones(99)}, "guide_term has the shape"),
        ({"version": 2, "guide_term": np.full(100, np.nan)}, "finite"),
        ({"format": None}, "no format"),
        ({"degree": 10**9}, "degree"),
        ({"degree": 3}, "coefficients has the shape"),
        ({"smoothness": "rough"}, "smoothness"),
        ({"coefficients": np.array([{}], dtype=object)}, "type object"),
        ({"tetrahedra": [[0, 1, 2, 10**6]]}, "out of range"),
        ({"tetrahedra": [[0, 1, 2, 2]]}, "flat"),
        ({"grid_shape": [20000] * 3}, "grid"),
        ({"affine": np.zeros((4, 4))}, "singular"),
        ({"mask": None}, "no mask"),
        ({"owner_steps": np.full(100, 99)}, "owner"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, contents, message):
    with pytest.raises(nt.InputError, match=message) as caught:
        nt.Spline.from_filename(altered(tmp_path, **contents))
    assert "fit.npz" in str(caught.value)


@pytest.mark.parametrize("attack", ["claim", "bomb"])
def test_absurd_sizes_are_refused_before_allocation(tmp_path, attack):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 3)}
    np.lib.format.write_array_header_1_0(header, description)
    vertices = header.getvalue() if attack == "claim" else np.zeros((10**6, 3))
    path = altered(tmp_path, vertices=vertices)
    tracemalloc.start()
    with pytest.raises(nt.InputError, match="claims"):
        nt.Spline.from_filename(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize(
    ("seed", "n_trials"), [(1, 100), pytest.param(0, 600, marks=pytest.mark.slow)]
)
def test_fuzzed_files_are_read_or_refused(tmp_path, seed, n_trials):
    """Damage to a member comes under a fresh checksum, so that it reaches the checks behind."""
    rng, contents, n_read = np.random.default_rng(seed), members(), 0
    for trial in range(n_trials):
        if trial % 3:
            name = str(rng.choice(list(contents)))
            content = contents[name]
            at = rng.choice([0, 128])
            damaged = content[:at] + mutate(content[at:], rng).ljust(len(content) - at, b"\0")
            path = altered(tmp_path, **{name.removesuffix(".npy"): damaged[: len(content)]})
        else:
            path = tmp_path / "fit.npz"
            path.write_bytes(mutate(VERSION_1.read_bytes(), rng))
        try:
            with np.errstate(all="ignore"):
                spline = nt.Spline.from_filename(path)
                layout = choose_layout(spline, None, None)
                layout.write(tmp_path / "out.nii", draw(spline, layout.grid))
        except nt.InputError:
            continue
        n_read += 1
    assert 0 < n_read < n_trials
