"""--non-negative, against a dense solver and beside a hot spot."""

import numpy as np
import pytest
from designs import design_matrix
from dynamics import MASK, SIZE, fit, noise_of, spot, truth
from scipy.optimize import nnls
from volumes import centred, denoised, image, noise, shells

import neurotpst as nt
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import soft_penalty_matrix

HOT = 1 + 100 * spot(2.5) + 0.3 * noise(MASK.shape)
HALVES = MASK * (1 + (centred(SIZE)[0] > 2))


@pytest.mark.filterwarnings("ignore:Some single voxels")
def test_it_solves_the_quadratic_programme():
    values, penalty = 0.3 + 0.2 * noise((7, 7, 7)), 0.5
    values[3, 3, 3] = 100
    mask = np.ones_like(values)
    spline = nt.denoise(image(values), image(mask), penalty=penalty, non_negative=True).spline
    located = spline.mesh.locate(2.0 * np.argwhere(mask))
    design = design_matrix(located, number_coefficients(spline.mesh, 2), 2).toarray()
    sizes, vectors = np.linalg.eigh(soft_penalty_matrix(spline.mesh, 2).toarray())
    root = np.sqrt(penalty * np.maximum(sizes, 0))[:, None] * vectors.T
    # A heavy row keeps the sum.
    rows = np.vstack([design, root, 100 * design.sum(axis=0)])
    right = np.concatenate([values.ravel(), np.zeros(len(root)), [100 * values.sum()]])
    expected = nnls(rows, right, maxiter=10_000)[0]
    assert (expected == 0).any()
    assert design @ spline.coefficients == pytest.approx(design @ expected, abs=0.03)


@pytest.mark.filterwarnings("ignore:.*structure")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"fwhm": 6},
        {"fwhm": (4, 4, 7)},
        {"fwhm": 0},
        {"fwhm": 6, "tile_size": 12},
        {"fwhm": 6, "labels_img": image(HALVES)},
        {"fwhm": 6, "guide_img": image(shells(SIZE) + 5 * spot(2.5))},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_beside_a_hot_spot_no_activity_is_added(settings):
    free = denoised(HOT - 0.7, MASK, **settings)
    result = nt.denoise(image(HOT - 0.7), image(MASK), non_negative=True, **settings)
    bound = result.img.get_fdata()
    assert free.min() < 0 <= bound.min()
    for region in (HALVES == 1, HALVES == 2) if "labels_img" in settings else (MASK,):
        assert bound[region].mean() == pytest.approx(free[region].mean(), rel=1e-5)
    assert bound[spot(2.5)].mean() > 0.8 * free[spot(2.5)].mean()
    assert result.spline(2.0 * np.argwhere(MASK)) == pytest.approx(bound[MASK], abs=1e-4)
    assert result.spline.guide_term is not None or result.spline.coefficients.min() >= 0


def test_nothing_changes_in_a_positive_fit_or_far_from_a_negative_place():
    img = image(np.exp(noise(MASK.shape, fwhm=4) / 2))
    free, bound = (nt.denoise(img, image(MASK), fwhm=3, non_negative=f) for f in (False, True))
    assert free.spline.coefficients.min() < 0
    assert np.array_equal(free.img.get_fdata(), bound.img.get_fdata())
    bar = 1 + 0.1 * noise((48, 12, 12))
    bar[5:8, 5:8, 5:8] = 100
    free, bound = (denoised(bar, bar > 0, fwhm=5, non_negative=flag) for flag in (False, True))
    assert free.min() < 0 <= bound.min()
    assert bound[30:] == pytest.approx(free[30:], abs=1e-6)


def test_a_negative_patch_draws_on_its_region():
    bar = np.where(np.indices((48, 10, 10))[0] < 24, -0.2, 1) + 0.1 * noise((48, 10, 10))
    bound = denoised(bar, bar < 9, fwhm=5, non_negative=True)
    assert (bound.min(), bound.mean()) == (0, pytest.approx(bar.mean(), rel=1e-4))


def test_a_negative_mean_is_warned_of():
    values = np.where(HALVES == 1, -1, 1) + 0.1 * noise(MASK.shape)
    with pytest.warns(nt.NeurotpstWarning, match="mean of a labelled region is negative"):
        bound = denoised(values, MASK, labels_img=image(HALVES), fwhm=6, non_negative=True)
    assert not bound[HALVES == 1].any()
    assert bound[HALVES == 2].mean() == pytest.approx(values[HALVES == 2].mean(), rel=1e-4)


def test_a_joint_fit_and_its_intervals():
    series = (truth(6) + noise_of(6)) - 0.8 * truth(6).mean(axis=(0, 1, 2))
    free = fit(series).img.get_fdata()[MASK]
    result = fit(series, non_negative=True, n_bootstrap=4, confidence=0.95)
    bound = result.img.get_fdata()[MASK]
    assert free.min() < 0 <= min(bound.min(), result.spline.coefficients.min())
    assert bound.mean(axis=0) == pytest.approx(free.mean(axis=0), rel=1e-4)
    assert result.spline(2.0 * np.argwhere(MASK)) == pytest.approx(bound, abs=1e-5)
    lower = result.lower_img.get_fdata()[MASK]
    assert lower.min() == 0
    assert (lower <= bound).all()
