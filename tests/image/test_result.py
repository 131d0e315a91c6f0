import json

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scans import MASK, ORIENTATIONS, TRUTH, image, noisy, saved, series, turned

import neurotpst as nt


def run(img=None, mask="auto", **options):
    return nt.denoise(image(noisy()) if img is None else img, mask, fwhm=6, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def full():
    return run(n_bootstrap=4, confidence=0.9)


@pytest.fixture(scope="module")
def plain():
    return run(mask=image(MASK))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.Nifti1Pair])
def test_the_header_keeps_geometry_and_timing_and_loses_scaling(tmp_path, kind):
    img = kind(series(2).astype(np.int16), turned((5, 10, 15)), kind.header_class(endianness=">"))
    img = img.as_reoriented(ORIENTATIONS[19])
    img.set_qform(turned((3, 0, 0), img.affine), "scanner")
    img.set_sform(img.header.get_sform(), "mni")
    img.set_data_dtype(np.int16)
    img.header.set_xyzt_units("mm", "msec")
    img.header.set_slope_inter(0.5, 3)
    img.header.set_intent("z score")
    img.header["pixdim"][4], img.header["cal_max"] = 2500, 99
    path = saved(img, tmp_path / ("in.hdr" if kind is nib.Nifti1Pair else "in.nii"))
    result = run(path)
    written, before = nib.load(result.save(tmp_path / "out.nii.gz")["image"]), nib.load(path).header
    assert (written.dataobj.slope, written.dataobj.inter) == (1, 0)
    assert_array_equal(written.get_fdata(), result.img.get_fdata())
    for header in (written.header, result.img.header):
        assert_array_equal(header.get_qform(), before.get_qform())
        assert_array_equal(header.get_sform(), before.get_sform())
        assert (header["qform_code"], header["sform_code"]) == (1, 4)
        assert (header.get_zooms()[3], header.get_xyzt_units()) == (2500, ("mm", "msec"))
        assert (header.get_data_dtype(), header["cal_max"], header["intent_code"]) == ("f4", 0, 0)


def test_the_repetition_time_of_an_mgz_becomes_seconds():
    img = nib.MGHImage(series(2).astype(np.float32), turned((0, 0, 0)))
    img.header["tr"] = 2500
    header = run(img).img.header
    assert (header.get_zooms()[3], header.get_xyzt_units()) == (2.5, ("mm", "sec"))


@pytest.mark.parametrize(("outside", "expected"), [("zero", 0), ("nan", np.nan), ("keep", None)])
def test_outside(outside, expected):
    out = run(image(series(2)), image(MASK), outside=outside).img.get_fdata()
    assert_array_equal(out[~MASK], series(2)[~MASK] if expected is None else expected)


def test_by_default_only_the_automatic_mask_keeps_the_input_around_it():
    atlas = {"atlas_img": image(MASK), "suvr_region": 1}
    found = run(image(series(2)), **atlas)
    missed = found.mask_img.get_fdata() == 0
    assert missed.any()
    assert_array_equal(found.img.get_fdata()[missed], series(2)[missed])
    references = found.regions["mean"]
    assert_allclose(found.suvr_img.get_fdata()[missed], series(2)[missed] / references, 1e-5)
    assert found.sidecar["settings"]["outside"] == "keep"
    for other in ({"mask": image(MASK)}, {"labels_img": image(MASK)}):
        assert not run(**other).img.get_fdata()[~MASK].any()


def test_the_files_hold_the_result_and_are_the_same_bytes_each_time(full, tmp_path_factory):
    first, second = tmp_path_factory.mktemp("a"), tmp_path_factory.mktemp("b")
    full.save(first / "a.b.nii.gz")
    run(n_bootstrap=4, confidence=0.9).save(second / "a.b.nii.gz")
    assert contents(first) == contents(second)
    images = {"": full.img, "_se": full.se_img, "_log10se": full.log_se_img}
    images |= {"_lower": full.lower_img, "_upper": full.upper_img, "_mask": full.mask_img}
    names = {f"a.b{ending}.nii.gz": img for ending, img in images.items()}
    assert set(contents(first)) == {*names, "a.b.json", "a.b_metrics.tsv"}
    for name, img in names.items():
        assert_array_equal(nib.load(first / name).get_fdata(), img.get_fdata())
    sidecar = json.loads((first / "a.b.json").read_text())
    assert (set(sidecar.pop("files")), sidecar) == (set(contents(first)), full.sidecar)
    mask = full.mask_img.get_fdata() > 0
    assert_allclose(10 ** full.log_se_img.get_fdata()[mask], full.se_img.get_fdata()[mask], 1e-5)


def test_metrics_say_what_they_were_measured_against(plain):
    against_truth = run(mask=image(MASK), reference_img=image(TRUTH))
    for result, name, other in ((plain, "input", noisy()), (against_truth, "reference", TRUTH)):
        error = (result.img.get_fdata() - other)[MASK]
        assert result.metrics["compared_with"] == name
        assert result.metrics["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))


def test_a_result_outlives_its_input(tmp_path):
    result = run(saved(image(series(2)), tmp_path / "in.nii"))
    (tmp_path / "in.nii").unlink()
    assert len(result.save(tmp_path / "out.nii")["metrics"].read_text().splitlines()) == 3


def test_stale_companions_go_and_a_strangers_file_stays(full, plain, tmp_path):
    full.save(tmp_path / "out.nii.gz", report=True)
    saved(image(MASK), tmp_path / "out_upper.nii.gz")
    with pytest.warns(nt.NeurotpstWarning, match="out_upper.nii.gz is not from this run"):
        plain.save(tmp_path / "out.nii.gz")
    assert set(contents(tmp_path)) == {
        "out.nii.gz",
        "out.json",
        "out_metrics.tsv",
        "out_upper.nii.gz",
    }


def test_an_earlier_mask_can_be_the_next_runs_input(full, tmp_path):
    mask = full.save(tmp_path / "out.nii.gz")["mask"]
    run(mask=mask).save(tmp_path / "out.nii.gz")
    assert mask.exists()


def test_an_input_keeps_itself_and_its_sidecar(plain, tmp_path):
    again = run(nib.load(plain.save(tmp_path / "once.nii")["image"]), image(MASK))
    before = contents(tmp_path)
    for name, cause in (
        ("once.nii", "overwrite the input"),
        ("once.nii.gz", "describes the input"),
    ):
        with pytest.raises(nt.InputError, match=cause):
            again.save(tmp_path / name)
    assert contents(tmp_path) == before
