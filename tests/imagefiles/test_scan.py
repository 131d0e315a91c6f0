import gzip
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel import ecat
from nibabel.externals.netcdf import netcdf_file
from numpy.testing import assert_allclose, assert_array_equal
from scans import AFFINE, ORIENTATIONS, SHAPE, image, noisy, saved, series, shifted, turned

from neurotpst import InputError
from neurotpst.imagefiles.layout import Layout
from neurotpst.imagefiles.scan import load_scan
from neurotpst.runtime.messages import collect


def read(source):
    return np.stack(list(load_scan(source).frames()), axis=-1)


def assert_is_the_clean_scan(source):
    scan = load_scan(source)
    assert_array_equal(scan.volume(), noisy())
    assert_allclose(scan.grid.affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "a b.é.v1.2.nii"),
        (nib.Nifti1Image, "A.NII.GZ"),
        (nib.Nifti1Image, "a.nii.bz2"),
        (nib.Nifti2Image, "a.nii.gz"),
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.Spm2AnalyzeImage, "a.img"),
        (nib.MGHImage, "a.mgz"),
    ],
)
def test_formats(tmp_path, kind, name):
    kind(noisy().astype(np.float32), AFFINE).to_filename(tmp_path / name)
    assert_is_the_clean_scan(tmp_path / name)


@pytest.mark.parametrize("name", ["a.Nii.Gz", "a.nii.GZ", "a (copy).gz"])
def test_a_renamed_file(tmp_path, name):
    assert_is_the_clean_scan(saved(image(noisy()), tmp_path / "b.nii.gz").rename(tmp_path / name))


@pytest.mark.parametrize("time_axis", [0, 3])
def test_minc_series(tmp_path, time_axis):
    names, data = ["zspace", "yspace", "xspace"], np.moveaxis(series().T, 0, time_axis)
    names.insert(time_axis, "time")
    with netcdf_file(tmp_path / "a.mnc", "w") as file:
        for name, length in zip(names, data.shape, strict=True):
            file.createDimension(name, length)
            axis = file.createVariable(name, "d", ())
            axis.spacing = b"regular__"
            row = "xyzt".index(name[0])
            axis.step, axis.start = AFFINE[row, row], AFFINE[row, 3]
        file.createVariable("image", "d", names)[:] = data
        for name in ("image-min", "image-max"):
            file.createVariable(name, "d", ())
    assert_array_equal(read(tmp_path / "a.mnc"), series())
    assert_allclose(load_scan(tmp_path / "a.mnc").grid.affine, AFFINE)


def ecat_file(path, data, next_directory=2):
    """ECAT 7: a main header, a directory, and a subheader before each frame, in 512-byte blocks."""
    main, sub = (
        np.zeros((), kind.newbyteorder(">")) for kind in (ecat.hdr_dtype, ecat.subhdr_dtype)
    )
    main["magic_number"], main["sw_version"], main["num_frames"] = b"MATRIX72v", 74, data.shape[3]
    main["ecat_calibration_factor"], main["patient_orientation"] = 2, 8
    sub["data_type"], sub["scale_factor"] = 6, 0.25
    for axis, length, size in zip("xyz", SHAPE, (0.2, 0.25, 0.3), strict=True):
        sub[f"{axis}_dimension"], sub[f"{axis}_pixel_size"] = length, size
    directory = np.zeros((32, 4), ">i4")
    directory[0] = 31 - data.shape[3], next_directory, 0, data.shape[3]
    directory[1 : data.shape[3] + 1] = [
        (n + 1, 3 + 12 * n, 14 + 12 * n, 1) for n in range(data.shape[3])
    ]
    blocks = [main.tobytes().ljust(512), directory.tobytes()]
    for frame in (2 * data).T.astype(">i2"):
        blocks += [sub.tobytes().ljust(512), frame.tobytes().ljust(11 * 512)]
    path.write_bytes(b"".join(blocks))
    return path


def test_ecat_series(tmp_path):
    path = ecat_file(tmp_path / "a.v", series())
    with pytest.warns(UserWarning, match="left and right are unknown"):
        values, grid = read(path), load_scan(path).grid
    assert_array_equal(values, series())
    assert_allclose(grid.voxel_size, (2, 2.5, 3), rtol=1e-6)


def test_a_circular_ecat_directory(tmp_path):
    raw = ecat_file(tmp_path / "a.v", series(), next_directory=3).read_bytes()
    (tmp_path / "a.v").write_bytes(raw[:1024] + raw[512:])
    with pytest.raises(InputError, match="circular"):
        load_scan(tmp_path / "a.v")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_data_types_and_byte_orders(tmp_path, dtype, order):
    img = nib.Nifti1Image(noisy().astype(dtype), AFFINE, nib.Nifti1Header(endianness=order))
    img.set_data_dtype(dtype)
    assert_is_the_clean_scan(saved(img, tmp_path / "a.nii"))


def test_scaled_integers(tmp_path):
    img = image((noisy() - 100) * 4, dtype=np.int16)
    img.header.set_slope_inter(0.25, 100)
    assert_is_the_clean_scan(saved(img, tmp_path / "a.nii"))


@pytest.mark.parametrize("extra", [(1,), (1, 1)])
def test_trailing_axes_of_length_one(extra):
    assert_is_the_clean_scan(image(noisy().reshape(SHAPE + extra)))


@pytest.mark.parametrize("degrees", [(0, 0, 0), (20, -10, 15), (45, 0, 0), (45, 35.26439, 45)])
def test_all_48_axis_orders_give_one_canonical_volume_and_come_back(degrees):
    original = image(noisy(), turned(degrees))
    first = load_scan(original)
    for orientation in ORIENTATIONS:
        stored = original.as_reoriented(orientation)
        scan = load_scan(stored)
        assert_array_equal(scan.volume(), first.volume())
        assert_allclose(scan.grid.affine, first.grid.affine, atol=1e-4)
        assert tuple(stored.shape[axis] for axis in scan.axes) == scan.grid.shape
        assert_array_equal(scan.layout.image(scan.volume()).dataobj, stored.dataobj)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3), ("unknown", 1)])
def test_units(unit, per_mm):
    img = image(noisy(), np.diag([per_mm] * 3 + [1]) @ AFFINE)
    img.header.set_xyzt_units(unit)
    assert_is_the_clean_scan(img)


@pytest.mark.parametrize("form", ["set_qform", "set_sform"])
def test_one_form_alone(tmp_path, form):
    img = image(noisy(), None)
    getattr(img, form)(AFFINE, 1)
    assert_is_the_clean_scan(saved(img, tmp_path / "a.nii"))


def test_neither_form_gives_a_note(tmp_path):
    img = image(noisy(), None)
    img.header.set_zooms((2, 2.5, 3))
    with collect() as messages:
        assert_array_equal(load_scan(saved(img, tmp_path / "a.nii")).volume(), noisy()[::-1])
    assert "no qform or sform. Voxels of 2 × 2.5 × 3 mm" in messages.notes[0]


def test_a_list_is_a_series_whatever_its_members_orders(tmp_path):
    frames = [image(frame) for frame in np.moveaxis(series(), -1, 0)]
    frames[1] = saved(frames[1].as_reoriented(ORIENTATIONS[29]), tmp_path / "a.nii")
    assert_array_equal(read(frames), series())
    with pytest.raises(InputError, match="number 2 in the list"):
        load_scan([frames[0], image(noisy(), shifted([1, 0, 0]))])


def test_a_compressed_series_is_opened_once(tmp_path, monkeypatch):
    scan = load_scan(saved(image(series(20)), tmp_path / "a.nii.gz"))
    opened, initialise = [], nib.openers.Opener.__init__
    monkeypatch.setattr(
        nib.openers.Opener, "__init__", lambda *args: opened.append(initialise(*args))
    )
    assert (len(list(scan.frames())), len(opened)) == (20, 1)


def flipped(raw, at):
    return raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]


def claiming(raw, shape):
    return raw[:40] + np.array([len(shape), *shape, 1, 1][:5], "<i2").tobytes() + raw[50:400]


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("a.nii", lambda raw: raw[:-1], "cut short"),
        ("a.nii", lambda raw: b"", "empty file"),
        ("a.nii", lambda raw: b"text" * 200, "not an image"),
        ("a.nii", gzip.compress, "wrong suffix"),
        ("a.nii.gz", lambda raw: raw, "wrong suffix"),
        ("a.nii.gz", lambda raw: gzip.compress(raw)[:-900], "cut short"),
        ("a.nii.gz", lambda raw: flipped(gzip.compress(raw, 0), 5000), "CRC"),
        ("a.nii", lambda raw: claiming(raw, [20000] * 3), "limit is 536,870,912"),
        ("a.nii", lambda raw: claiming(raw, [2, 2, 2, 30000]), "limit is 20,000"),
        ("a.nii.gz", lambda raw: gzip.compress(claiming(raw, [800] * 3)), "cut short"),
        ("a.nii", lambda raw: raw[:280] + bytes(16) + raw[296:], "singular affine"),
        ("a.hdr", lambda raw: raw[:108] + bytes(4) + raw[112:344] + b"ni1\0", "without its voxels"),
        ("a.img", lambda raw: raw[352:], "no readable .hdr"),
        ("IM0001", lambda raw: bytes(128) + b"DICM" + raw, "dcm2niix"),
        ("a.nii", lambda raw: b"version https://git-lfs.github.com/spec/v1\n", "not an image"),
    ],
)
def test_a_damaged_file_is_named_with_its_cause(tmp_path, name, damage, cause):
    (tmp_path / name).write_bytes(damage(image(noisy()).to_bytes()))
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        read(tmp_path / name)


def test_a_dicom_folder(tmp_path):
    (tmp_path / "series").mkdir()
    (tmp_path / "series" / "1").write_bytes(bytes(128) + b"DICM")
    with pytest.raises(InputError, match="dcm2niix"):
        load_scan(tmp_path)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (image(noisy(), dtype=np.complex64), "complex"),
        (image(noisy(), dtype=np.dtype([(c, "u1") for c in "RGB"])), "colours"),
        (image(np.ones((4, 4, 4, 2, 2))), "5 dimensions"),
        (nib.GiftiImage(), "GIFTI"),
        (noisy(), "needs its affine"),
        ([], "list of 0"),
        ("absent.nii", "does not exist"),
    ],
)
def test_what_is_no_volume_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        load_scan(source)


def test_a_file_that_changed_is_not_read_as_the_same(tmp_path):
    scan = load_scan(saved(image(noisy()), tmp_path / "a.nii"))
    saved(image(series()), tmp_path / "a.nii")
    with pytest.raises(InputError, match="has changed"):
        scan.volume()


def test_the_stored_header_keeps_the_grid_and_no_text():
    img = image(series(), turned((10, 20, 30))).as_reoriented(ORIENTATIONS[13])
    img.header["descrip"] = img.header["db_name"] = b"a name"
    layout = load_scan(img).layout
    assert b"a name" not in layout.to_bytes()
    back = Layout.from_bytes(layout.to_bytes())
    assert back.shape == img.shape
    assert_array_equal(back.grid.affine, layout.grid.affine)


@settings(max_examples=150)
@given(st.dictionaries(st.integers(0, 351), st.integers(0, 255), min_size=1, max_size=12))
@pytest.mark.filterwarnings("ignore")
def test_a_scrambled_header_is_refused_or_gives_a_usable_grid(tmp_path_factory, changes):
    raw = bytearray(image(noisy()).to_bytes())
    for position, value in changes.items():
        raw[position] = value
    path = tmp_path_factory.getbasetemp() / "scrambled.nii"
    path.write_bytes(raw)
    for load in (lambda: load_scan(path).layout, lambda: Layout.from_bytes(bytes(raw[:348]))):
        with suppress(InputError):
            assert 0 < load().grid.voxel_volume < np.inf
