"""A guided run as a whole, on a reconstructed scan whose noise owes nothing to the model."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, denoised, image, noise, rms

import neurotpst as nt
from neurotpst.cli.main import main
from phantoms.folded import folded_head
from phantoms.guided import Patient
from phantoms.protocols import PROTOCOLS, reconstructed

pytestmark = pytest.mark.filterwarnings(
    "ignore::neurotpst.NeurotpstWarning", "error::RuntimeWarning"
)
FIELD = (112, 112, 96)
MASK = ball(20)
ANATOMY = np.sign(noise(MASK.shape, seed=7, fwhm=7))
TRUTH = 3 + ndimage.gaussian_filter(ANATOMY, 1)
NOISY = TRUTH + 0.3 * noise(MASK.shape)


@pytest.fixture(scope="module")
def patient():
    return Patient(folded_head(FIELD, seed=3), n_lesions=2)


@pytest.fixture(scope="module")
def scans(patient):
    return reconstructed(patient.head, PROTOCOLS["osem"], (0, 1), patient.activity())


@pytest.fixture(scope="module")
def fit(scans):
    scan, again = scans

    def fitted(guide, change=0):
        noisy, replicate = (scan.image(each.noisy + change) for each in (scan, again))
        result = nt.denoise(noisy, scan.image(scan.mask), guide_img=guide, replicate_img=replicate)
        return result.img.get_fdata()

    return fitted


@pytest.fixture(scope="module")
def unguided(fit):
    return fit(None)


@pytest.fixture(scope="module")
def guided(fit, patient):
    return fit(patient.mri(shift=(0.6, 0.8, 0)))


def test_a_t1_pays(scans, unguided, guided):
    assert scans[0].rmse(guided) < 0.82 * scans[0].rmse(unguided)


def test_another_persons_t1_does_next_to_nothing(scans, fit, unguided):
    other = Patient(folded_head(FIELD, seed=4), n_lesions=0).mri()
    assert scans[0].rmse(fit(other)) == pytest.approx(scans[0].rmse(unguided), rel=0.02)


def test_lesions_are_neither_hidden_nor_invented(patient, scans, fit, guided):
    scan = scans[0]

    def change(**lesions):
        activity = patient.activity(**lesions)
        truth = reconstructed(patient.head, PROTOCOLS["osem"], (None,), activity)[0].truth
        return truth * np.median(scan.truth[scan.mask] / truth[scan.mask]) - scan.truth

    cure, were_grey = change(lesions=False), change(mri_lesions=True)
    healthy = fit(patient.mri(shift=(0.6, 0.8, 0), lesions=False), cure)
    for spot in patient.pet_lesions:
        assert (healthy - guided)[spot].mean() / cure[spot].mean() > 0.73
    for spot in patient.mri_lesions:
        assert (guided - healthy)[spot].mean() / were_grey[spot].mean() < 0.15


def test_a_guide_that_explains_nothing_changes_nothing():
    result = nt.denoise(image(NOISY), image(MASK), guide_img=image(noise(MASK.shape, seed=9)))
    np.testing.assert_array_equal(result.img.get_fdata(), denoised(NOISY, MASK))
    assert result.sidecar["guide"]["share_explained"] == 0
    assert "adds nothing" in " ".join(result.sidecar["notes"])


@pytest.mark.parametrize(
    "settings",
    [{"fwhm": 8}, {"adaptive": False}, {"degree": 2, "smoothness": 0, "n_tetrahedra": 20}],
)
def test_linear_fits_gain_too(settings):
    plain, guided = (denoised(NOISY, MASK, guide_img=g, **settings) for g in (None, image(ANATOMY)))
    assert rms((guided - TRUTH)[MASK]) < 0.9 * rms((plain - TRUTH)[MASK])


def test_the_result_follows_the_images_scale_and_offset():
    plain = denoised(NOISY, MASK, guide_img=image(ANATOMY))
    scaled = denoised(1e-9 * (50 - NOISY), MASK, guide_img=image(1e20 * ANATOMY))
    np.testing.assert_allclose(50 - 1e9 * scaled[MASK], plain[MASK], atol=0.02)


@pytest.mark.parametrize("part", [np.s_[:, :, 10], np.s_[9:11, 9:11, 9:11], np.s_[:, 10, 10]])
def test_thin_and_tiny_masks(part):
    mask = np.zeros_like(MASK)
    mask[part] = True
    guided = denoised(NOISY, mask, guide_img=image(TRUTH), fwhm=6)
    assert rms((guided - TRUTH)[mask]) <= 1.02 * rms((denoised(NOISY, mask, fwhm=6) - TRUTH)[mask])


@pytest.mark.parametrize("n_frames", [1, 4])
def test_reconstruct_gives_back_what_denoise_wrote(tmp_path, monkeypatch, n_frames):
    """The series ends with a constant frame and a missing one."""
    monkeypatch.chdir(tmp_path)
    frames = np.stack([NOISY, 2 * NOISY[::-1], 0 * NOISY, np.nan * NOISY][:n_frames], axis=-1)
    for name, volume in {"pet": frames.squeeze(), "mask": MASK, "t1": ANATOMY}.items():
        image(volume).to_filename(f"{name}.nii")
    denoise = "denoise pet.nii --mask mask.nii --guide t1.nii -o fit.nii --save-spline fit.npz"
    assert main(denoise.split()) == main(["reconstruct", "fit.npz", "-o", "again.nii"]) == 0
    written, again = (nib.load(name).get_fdata() for name in ("fit.nii", "again.nii"))
    np.testing.assert_allclose(again, written, atol=1e-5)
    assert nt.Spline.from_filename("fit.npz").guide_term.std() > 0.1


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_scans(patient):
    scans = reconstructed(patient.head, PROTOCOLS["osem"], tuple(range(13)), patient.activity())
    first, t1 = scans[0], patient.mri()
    settings = {"guide_img": t1, "replicate_img": first.image(scans[-1].noisy)}
    results = [
        nt.denoise(first.image(scan.noisy), first.image(first.mask), **settings, n_bootstrap=n)
        for scan, n in zip(scans, [40] + [0] * 11, strict=False)
    ]
    spread = np.std([result.img.get_fdata()[first.mask] for result in results], axis=0, ddof=1)
    assert rms(results[0].se_img.get_fdata()[first.mask]) == pytest.approx(rms(spread), rel=0.12)


def test_a_joint_series_gains_and_its_stored_spline_is_the_result():
    courses = np.linspace(0.5, 1.5, 10)
    truth = TRUTH[..., None] * courses + noise(MASK.shape, 20, fwhm=16)[..., None] * courses**3
    noisy = truth + np.stack([noise(MASK.shape, seed) for seed in range(30, 40)], axis=-1)
    plain = denoised(noisy, MASK, series="joint")
    result = nt.denoise(image(noisy), image(MASK), series="joint", guide_img=image(ANATOMY))
    guided = result.img.get_fdata()[MASK]
    assert rms(guided - truth[MASK]) < 0.95 * rms((plain - truth)[MASK])
    np.testing.assert_allclose(result.spline(2.0 * np.argwhere(MASK)), guided, atol=1e-4)
