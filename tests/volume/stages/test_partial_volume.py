"""`psf`: exact on drawn tissues, and near the uptake before the blur on reconstructed scans."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import neurotpst as nt
from neurotpst.cli.main import main
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.runtime.machine import memory_share
from phantoms.folded import folded_head
from phantoms.parcelled import FIRST_PARCEL, NUCLEUS, parcelled
from phantoms.protocols import PROTOCOLS

SHAPE, FINE = (32, 32, 28), np.diag([1.0, 1, 1, 1])
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [0.5, 0.5, 0.5])
# The unlabelled rest, a core, the two halves of a shell 3 mm thick, and a nucleus in the core.
LEVELS = np.array([0.5, 1, 4, 3.2, 6])
x, y, z = np.ix_(*(np.arange(2 * n) - n + 0.5 for n in SHAPE))
radius = np.sqrt(x**2 + y**2 + (1.1 * z) ** 2)
LABELS = np.select([(x - 4) ** 2 + y**2 + z**2 < 25, radius < 18, radius < 21], [4, 1, 2 + (y > 0)])
SEGMENTATION = nib.Nifti1Image(LABELS.astype(np.int16), FINE)
pytestmark = pytest.mark.filterwarnings("ignore:.*does not show its noise")


def coarse(fine):
    return fine.reshape(SHAPE[0], 2, SHAPE[1], 2, SHAPE[2], 2).mean(axis=(1, 3, 5))


def drawn(fwhm=6.0, noise=0.01, seed=0, activity=LEVELS[LABELS]):
    blurred = ndimage.gaussian_filter(coarse(activity), np.divide(fwhm, 2 * FWHM_PER_SD))
    return blurred + np.random.default_rng(seed).normal(0, noise, SHAPE)


def image(values, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(values, np.float32), affine)


def corrected(values, psf=6, **options):
    options = {"labels_img": SEGMENTATION, "atlas_img": SEGMENTATION} | options
    return nt.denoise(values if hasattr(values, "affine") else image(values), psf=psf, **options)


@pytest.mark.parametrize("fwhm", [4.0, 6.0, (8.0, 6.0, 4.0)])
def test_uniform_tissues_come_back_exactly(fwhm):
    result = corrected(drawn(fwhm, 0.002), fwhm)
    np.testing.assert_allclose(result.regions["mean"], LEVELS[1:], rtol=0.01)
    assert result.regions["input_mean"][1] < 0.75 * LEVELS[2]
    inside = result.mask_img.get_fdata() > 0
    misses = (result.img.get_fdata() - coarse(LEVELS[LABELS]))[inside]
    assert np.sqrt(np.mean(misses**2)) < 0.03
    assert result.sidecar["psf"]["fwhm_mm"] == list(np.broadcast_to(fwhm, 3))


@pytest.mark.parametrize("fwhm", [3.5, 6.0, 11.0])
def test_auto_finds_the_width(fwhm):
    result = corrected(drawn(fwhm, 0.05), "auto")
    assert result.sidecar["psf"]["fwhm_mm"] == pytest.approx([fwhm] * 3, rel=0.04)
    assert result.sidecar["psf"]["source"] == "estimated"
    assert result.sidecar["psf"]["misregistration_mm"] < 0.3


@pytest.mark.parametrize("scan", ["flat", "smooth"])
def test_auto_is_refused_where_the_labels_have_no_edges(scan):
    ramp = np.sin(np.indices(SHAPE)[0] / 8) * (scan == "smooth")
    values = 5 + ramp + np.random.default_rng(0).normal(0, 0.2, SHAPE)
    with pytest.raises(nt.InputError, match="cannot tell the blur"):
        corrected(values, "auto")


def test_units_storage_and_the_mask_do_not_matter():
    values = drawn(noise=0.05)
    usual = corrected(values, (6, 6, 5)).regions["mean"]
    turned = image(1e4 * values).as_reoriented([[2, -1], [1, 1], [0, 1]])
    np.testing.assert_allclose(
        corrected(turned, (5, 6, 6)).regions["mean"], 1e4 * np.array(usual), 1e-3
    )
    tight = corrected(values, (6, 6, 5), mask_img=image(coarse(LABELS) > 0))
    np.testing.assert_allclose(tight.regions["mean"], usual, rtol=2e-3)


def test_missing_voxels_and_a_stripped_background_are_not_taken_for_zero():
    values = drawn(noise=0.01)
    values[coarse(radius) > 26], values[16, 6:9, 12:15] = 0, np.nan
    np.testing.assert_allclose(corrected(values).regions["mean"], LEVELS[1:], rtol=0.03)


def test_an_atlas_need_not_be_the_segmentation():
    """One label holds the whole shell. Its halves are told apart, though only in part."""
    joined = nib.Nifti1Image(np.where(LABELS == 3, 2, LABELS).astype(np.int16), FINE)
    result = corrected(drawn(), labels_img=joined)
    core, first, second, nucleus = result.regions["mean"]
    assert [core, (first + second) / 2, nucleus] == pytest.approx([1, 3.6, 6], rel=0.03)
    assert first - second > 1.2 * np.subtract(*result.regions["input_mean"][1:3])


@pytest.mark.parametrize(
    ("centre", "change"), [((-13, 0, 0), 3.0), ((0, -19, 0), -3.0), ((0, 0, 23), 3.0)]
)
def test_a_spot_that_the_labels_lack_keeps_its_contrast(centre, change):
    """In the core beside the shell, in the shell, and in what is unlabelled."""
    near = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2 < 20
    spot = near & (LABELS[tuple(np.add(centre, SHAPE))] == LABELS)
    scans = [image(drawn(noise=0.1, activity=LEVELS[LABELS] + c * spot)) for c in (change, 0)]
    mask, weights = image(coarse(radius) < 30), coarse(spot)
    plain = np.subtract(*(nt.denoise(each, mask).img.get_fdata() for each in scans))
    own = np.subtract(*(corrected(each, mask_img=mask).img.get_fdata() for each in scans))
    assert np.sum(weights * own) / np.sum(weights * plain) > 0.9


def test_no_edge_is_made_up_inside_a_label_or_in_what_is_unlabelled():
    """Both are cut into blocks, and here their uptake rises along x."""
    labels = nib.Nifti1Image(np.int16(np.broadcast_to(y > 0, LABELS.shape)), FINE)
    values = drawn(noise=0, activity=np.where(y > 0, 4, 1) * (1 + x / 40) + 0 * z)
    mask = image(np.ones(SHAPE))
    options = {
        "labels_img": labels,
        "atlas_img": None,
        "fwhm": 0,
        "noise_sd": 0.01,
        "noise_fwhm": 0,
    }
    result = corrected(values, mask_img=mask, **options).img.get_fdata()
    is_far = abs(np.arange(SHAPE[1]) - 15.5) > 5
    np.testing.assert_allclose(result[:, is_far], values[:, is_far], atol=0.01)


def test_a_series_has_one_matrix():
    """So a frame that is the sum of two others has the sum of their uptakes."""
    first, second = drawn(noise=0.1), drawn(noise=0.1, seed=1, activity=LEVELS[::-1][LABELS])
    frames = np.stack([first, second, first + 2 * second], axis=-1)
    result = corrected(frames, "auto", mask_img=image(coarse(radius) < 28), series="separate")
    means = np.reshape(result.regions["mean"], (4, 3))
    np.testing.assert_allclose(means[:, 2], means[:, 0] + 2 * means[:, 1], rtol=1e-4)
    np.testing.assert_allclose(means[:, :2], np.c_[LEVELS, LEVELS[::-1]][1:], rtol=0.05, atol=0.1)


def test_a_joint_fit_is_corrected_too():
    curves = np.linspace(0.2, 1, 12)[:, None] ** np.array([1, 0.5, 2, 2, 0.3]) * LEVELS
    tables = []
    for first in (0, 12):
        frames = [drawn(6, 0.1, n, each[LABELS]) for n, each in enumerate(curves, first)]
        tables.append(corrected(np.stack(frames, axis=-1), series="joint", n_bootstrap=40).regions)
    np.testing.assert_allclose(tables[0]["mean"], curves.T[1:].ravel(), atol=0.15)
    scores = np.subtract(tables[0]["mean"], tables[1]["mean"]) / tables[0]["se"] / np.sqrt(2)
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.4


def test_errors_match_the_spread_over_repeated_scans():
    options = {"suvr_region": 1, "noise_sd": 0.2, "noise_fwhm": 0, "fwhm": 0}
    own = corrected(drawn(noise=0.2), n_bootstrap=300, confidence=0.95, **options).regions
    tables = [corrected(drawn(noise=0.2, seed=n), **options).regions for n in range(60)]
    for value, error in (("mean", "se"), ("suvr", "suvr_se")):
        spread = np.std([table[value] for table in tables], axis=0, ddof=1)
        np.testing.assert_allclose(own[error][1:], spread[1:], rtol=0.25)
    assert np.all(np.subtract(own["upper"], own["mean"]) > 1.96 * np.array(own["se"]))


def test_the_command_stores_a_result_that_can_be_reconstructed(tmp_path):
    scan, labels, out, spline, again = (
        str(tmp_path / name) for name in ("pet.nii", "seg.nii", "out.nii", "fit.npz", "again.nii")
    )
    nib.save(image(drawn(noise=0.05)), scan)
    nib.save(SEGMENTATION, labels)
    options = ["--labels", labels, "--atlas", labels, "--report", "--save-spline", spline]
    options += ["--outside", "zero"]
    assert main(["denoise", "--psf", "6", "6", "6", scan, "-o", out, *options]) == 0
    assert main(["reconstruct", spline, "-o", again]) == 0
    np.testing.assert_allclose(nib.load(again).get_fdata(), nib.load(out).get_fdata(), atol=1e-3)
    page = (tmp_path / "out_report.html").read_text()
    assert "Rousset" in page
    assert "Publish <code>mean</code>" in page


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"labels_img": None}, "Add --labels"),
        ({"rician": True}, "--rician"),
        ({"psf": 0}, "--psf must"),
    ],
)
def test_what_cannot_be_corrected_is_refused(options, said):
    with pytest.raises(nt.InputError, match=said):
        corrected(drawn(), **options)


@cache
def reconstructed(labels_fluid):
    head = folded_head((112, 128, 96), seed=7)
    return parcelled(head, PROTOCOLS["osem"], labels_fluid=labels_fluid, nucleus=5)


@pytest.mark.slow
@pytest.mark.parametrize("labels_fluid", [True, False])
def test_a_reconstructed_scan_comes_near_the_uptake_before_the_blur(labels_fluid):
    case = reconstructed(labels_fluid)
    scan, labels = case.scans[0], case.labels_img
    result = corrected(scan.image(scan.noisy), "auto", labels_img=labels, atlas_img=labels)
    numbers = np.array(result.regions["label"])
    misses = result.regions["mean"] / case.true_means(numbers) - 1
    assert np.sqrt(np.mean(misses[numbers >= FIRST_PARCEL] ** 2)) < 0.06
    assert abs(misses[numbers == NUCLEUS]) < 0.07
    grey = case.head.averaged(case.labels >= FIRST_PARCEL) > 0.5
    errors = (result.img.get_fdata() - scan.truth)[grey]
    assert np.sqrt(np.mean(errors**2)) < 0.1 * scan.truth[grey].mean()
    assert not result.warnings


def test_scattered_labels_are_refused_before_anything_is_fitted(monkeypatch):
    monkeypatch.setattr("neurotpst.volume.run._fit", None)
    shape = (64, 64, 64)
    values = image(5 + np.random.default_rng(0).normal(size=shape))

    def with_labels(count):
        labels = image(np.random.default_rng(1).integers(1, count, shape))
        nt.denoise(values, image(np.ones(shape)), labels_img=labels, atlas_img=labels, psf=6)

    with pytest.raises(nt.InputError, match=r"29,9\d\d labels.*limit of 10,000.*compact"):
        with_labels(30_000)
    with memory_share(2e9), pytest.raises(nt.InputError, match=r"2,999 labels.*GB of memory"):
        with_labels(3000)
