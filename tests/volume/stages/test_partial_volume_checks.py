"""`psf` with labels, a scan or a width that do not fit: the result is right, or is refused."""

import json
import warnings
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.masks.borders import rigid
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate.anatomy import GREY, OTHER, WHITE
from phantoms.folded import folded_head

FIRST_PARCEL = 10
UPTAKE = {"fdg": (4, 1, 0.4), "amyloid": (1.3, 2.4, 0.7)}
pytestmark = pytest.mark.filterwarnings("ignore:.*does not show its noise")


@cache
def head(seed=11):
    return folded_head((100, 112, 92), seed=seed)


def labels_of(seed=11):
    tissues = head(seed).tissues
    x, y, z = (at > len(at.ravel()) / 2 for at in np.indices(tissues.shape, sparse=True))
    return np.where(tissues == GREY, FIRST_PARCEL + x + 2 * y + 4 * z, tissues).astype(np.int16)


def levels(tracer):
    of_labels = np.zeros(FIRST_PARCEL + 8)
    grey, of_labels[WHITE], of_labels[OTHER] = UPTAKE[tracer]
    of_labels[FIRST_PARCEL:] = grey * np.array([1, 0.9, 1.1, 0.8, 1.2, 1, 0.95, 1.05])
    return of_labels


def scanned(tracer="fdg", seed=0, factors=1):
    activity = factors * levels(tracer)[labels_of()]
    blurred = head().averaged(ndimage.gaussian_filter(activity, 6 / FWHM_PER_SD))
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=blurred.shape), 0.8)
    return blurred + 0.1 * np.sqrt(blurred + 0.05) * noise / noise.std()


def image(values):
    return nib.Nifti1Image(np.asarray(values, np.float32), head().affine)


def segmentation(labels, movement=(0, 0, 0, 0, 0, 0)):
    affine = rigid(np.array(movement, float), np.zeros(3)) @ head().fine_affine
    return nib.Nifti1Image(labels, affine)


def corrected(values, labels=None, psf=6, **options):
    labels = segmentation(labels_of()) if labels is None else labels
    values = image(values) if isinstance(values, np.ndarray) else values
    return nt.denoise(values, psf=psf, **{"labels_img": labels, "atlas_img": labels} | options)


def errors(result, tracer="fdg"):
    labels = np.array(result.regions["label"])
    return (result.regions["mean"] / levels(tracer)[labels] - 1)[labels >= FIRST_PARCEL]


@cache
def in_register(tracer="fdg"):
    return corrected(scanned(tracer))


def test_labels_that_fit_are_left_alone():
    result = in_register()
    assert abs(errors(result)).max() < 0.04
    assert result.sidecar["psf"]["misregistration_mm"] == 0
    assert not [text for text in result.warnings if "noise" not in text]


@pytest.mark.parametrize(
    ("movement", "psf"),
    [
        ((0, 1, 0, 0, 0, 0), 6),
        ((0, 3, 0, 0, 0, 0), "auto"),
        ((8, -9, 5, 0, 0, 0), 6),
        ((0, 0, 0, 0.1, 0, -0.1), 6),
    ],
)
def test_labels_out_of_register_are_moved_and_the_distance_is_told(movement, psf):
    with warnings.catch_warnings(action="ignore"):
        result = corrected(scanned(), segmentation(labels_of(), movement), psf)
    assert errors(result) == pytest.approx(errors(in_register()), abs=0.015)
    found = result.sidecar["psf"]
    assert found["shift_mm"] == pytest.approx(np.negative(movement[:3]), abs=0.4)
    assert found["turn_degrees"] == pytest.approx(np.degrees(np.hypot(*movement[3::2])), abs=0.5)
    said = " ".join(result.warnings + result.sidecar["notes"])
    assert f"by {found['misregistration_mm']:.1f} mm" in said


def test_an_atlas_moves_with_them():
    off = (0, 0, 5, 0, 0, 0)
    grey = segmentation(labels_of() * (labels_of() >= FIRST_PARCEL), off)
    with pytest.warns(nt.NeurotpstWarning, match="out of register"):
        result = corrected(scanned(), segmentation(labels_of(), off), atlas_img=grey)
    assert errors(result) == pytest.approx(errors(in_register()), abs=0.015)


@pytest.mark.parametrize("tracer", UPTAKE)
@pytest.mark.parametrize("fault", ["far", "mirrored", "another's"])
def test_labels_that_no_movement_mends_are_refused(tracer, fault):
    labels, cause = {
        "far": (segmentation(labels_of(), (0, 32, 0, 0, 0, 0)), "unexplained"),
        "mirrored": (segmentation(labels_of()[::-1]), "left and right"),
        "another's": (segmentation(labels_of(12)), "this person's"),
    }[fault]
    with pytest.raises(nt.InputError, match=cause):
        corrected(scanned(tracer), labels)


def test_patchy_uptake_and_a_large_tumour_are_not_taken_for_wrong_labels():
    labels = labels_of()
    patches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=labels.shape), 7)
    tumour = np.linalg.norm(np.indices(labels.shape).T - [35, 60, 50], axis=-1).T < 14
    for factors in (
        np.exp(0.3 * patches / patches.std() * (labels >= FIRST_PARCEL)),
        1 + 5 * tumour,
    ):
        with warnings.catch_warnings(action="ignore"):
            result = corrected(scanned(factors=factors))
        assert result.sidecar["psf"]["misregistration_mm"] < 0.6


def test_grey_parcels_alone_serve_beside_cold_white_matter_and_are_refused_beside_hot():
    grey = segmentation(labels_of() * (labels_of() >= FIRST_PARCEL))
    with warnings.catch_warnings(action="ignore"):
        assert rms(errors(corrected(scanned(), grey))) < rms(errors(in_register())) + 0.02
    with pytest.raises(nt.InputError, match="Label the white matter"):
        corrected(scanned("amyloid"), grey)


@pytest.mark.parametrize("psf", [2.55, 8, 12])
def test_a_width_that_the_edges_contradict_is_warned_of(psf):
    with pytest.warns(nt.NeurotpstWarning, match=r"blur of (5\.[89]|6\.[012]) mm FWHM, and --psf"):
        assert corrected(scanned(), psf=psf).sidecar["psf"]["fwhm_mm"] == [psf] * 3


def test_a_corrected_scan_is_refused_however_that_is_known(tmp_path):
    result = in_register()
    result.save(tmp_path / "once.nii")
    bare = image(result.img.get_fdata())
    bare.to_filename(tmp_path / "sub-01_pvc-gtm_pet.nii")
    bare.to_filename(tmp_path / "theirs.nii")
    (tmp_path / "theirs.json").write_text(json.dumps({"PVCMethod": "RBV"}))
    for scan in (result.img, *tmp_path.glob("*[st].nii"), tmp_path / "once.nii"):
        with pytest.raises(nt.InputError, match="corrected for partial volume already"):
            corrected(scan)
    with pytest.warns(nt.NeurotpstWarning, match="edges show a blur of [01]"):
        corrected(result.img.get_fdata())
    assert [result.sidecar[key] for key in ("PVCMethod", "FWHM_z")] == ["tpst", 6]


@pytest.mark.parametrize("tracer", UPTAKE)
@pytest.mark.parametrize("is_tight", [False, True])
def test_the_zeros_of_a_stripped_scan_are_no_data(tracer, is_tight):
    labels = labels_of() * (labels_of() != OTHER)
    kept = head().averaged(labels > 0) > 0.5 if is_tight else head().mask
    stripped, whole = (
        rms(errors(corrected(values, segmentation(labels)), tracer))
        for values in (scanned(tracer) * kept, scanned(tracer))
    )
    assert stripped < whole + 0.02


@pytest.mark.parametrize("height", [1e3, 1e9])
def test_a_wild_voxel_outside_the_mask_has_no_effect(height):
    values, mask = scanned(), head().mask
    usual = corrected(values, mask_img=image(mask))
    values[tuple(np.argwhere(ndimage.binary_dilation(mask) & ~mask)[500])] = height
    result = corrected(values, mask_img=image(mask))
    assert result.regions["mean"] == pytest.approx(usual.regions["mean"], rel=1e-3)
    assert result.img.get_fdata() == pytest.approx(usual.img.get_fdata(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("tracer", UPTAKE)
def test_intervals_hold_the_uptake(tracer):
    held = []
    for seed in range(10):
        table = corrected(scanned(tracer, seed), n_bootstrap=32, confidence=0.95).regions
        true = levels(tracer)[table["label"]]
        held.append((table["lower"] < true) & (true < table["upper"]))
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize("tracer", UPTAKE)
@pytest.mark.parametrize("frames", [1, 3])
def test_without_psf_an_atlas_that_lies_off_is_flagged_and_not_moved(tracer, frames):
    values = image(np.stack([scanned(tracer, n) for n in range(frames)], axis=-1))
    off = segmentation(labels_of(), (0, 14, 0, 0, 0, 0))
    with pytest.warns(nt.NeurotpstWarning) as said:
        result = nt.denoise(values, image(head().mask), atlas_img=off, fwhm=0)
    assert any("out of register with the scan, by about 14 mm" in str(w.message) for w in said)
    assert result.sidecar["atlas_misregistration_mm"] == pytest.approx(14, abs=0.5)


@pytest.mark.parametrize("tracer", UPTAKE)
@pytest.mark.parametrize("kind", ["all", "grey", "cubes", "cubes in the brain", "ball", "mask"])
def test_no_atlas_in_register_is_flagged(tracer, kind):
    labels = labels_of()
    cubes = 1 + np.ravel_multi_index(tuple(np.indices(labels.shape) // 16), labels.shape)
    atlas = {
        "all": labels,
        "grey": labels * (labels >= FIRST_PARCEL),
        "cubes": cubes,
        "cubes in the brain": cubes * head().brain,
        "ball": np.linalg.norm(np.indices(labels.shape).T - [35, 60, 50], axis=-1).T < 12,
        "mask": head().brain,
    }[kind]
    with warnings.catch_warnings(action="ignore"):
        result = nt.denoise(image(scanned(tracer)), atlas_img=segmentation(np.int32(atlas)), fwhm=0)
    assert "atlas_misregistration_mm" not in result.sidecar


def test_a_few_small_labels_are_not_dragged_onto_hot_spots():
    places = np.indices(labels_of().shape).T
    centres = [[x, y, 46] for x in (30, 70) for y in (36, 76)]
    labels = sum(
        n * (np.linalg.norm(places - at, axis=-1).T < 7) for n, at in enumerate(centres, 1)
    )
    spots = head().averaged(ndimage.gaussian_filter(1 + 5.0 * (labels > 0), 6 / FWHM_PER_SD))
    values = spots + np.random.default_rng(0).normal(0, 0.05, spots.shape)
    with pytest.warns(nt.NeurotpstWarning) as said:
        result = corrected(values, segmentation(np.int16(labels), (3, 0, 0, 0, 0, 0)))
    assert any("too small to be moved" in str(warning.message) for warning in said)
    assert result.sidecar["psf"]["misregistration_mm"] == 0


def test_symmetric_labels_are_not_taken_for_another_persons():
    """The blur is no one Gaussian, so something is left unexplained."""
    half = labels_of()[: len(labels_of()) // 2]
    labels = np.concatenate([half, half[::-1]])
    blurs = [ndimage.gaussian_filter(levels("fdg")[labels], sds) for sds in ((1, 1, 4), 6)]
    values = head().averaged(0.85 * blurs[0] + 0.15 * blurs[1])
    values += np.random.default_rng(0).normal(0, 0.02, values.shape)
    with warnings.catch_warnings(action="ignore"):
        assert corrected(values, segmentation(labels), "auto").sidecar["psf"]["unexplained"] > 0.025
