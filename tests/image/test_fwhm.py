"""--fwhm 0, and a width for each axis."""

import nibabel as nib
import numpy as np
import pytest
from dynamics import MASK, SIZE, fit, noise_of, truth
from volumes import image, noise, shells, waves

import neurotpst as nt

NOISY = np.float32(waves(SIZE) + 0.3 * noise(MASK.shape))


@pytest.mark.parametrize(
    "settings",
    [{}, {"guide_img": image(shells(SIZE))}, {"smoothness": 1, "degree": 3, "n_tetrahedra": 30}],
    ids=["plain", "guided", "exact"],
)
def test_zero_returns_the_input_and_fills_its_gaps(settings, tmp_path):
    holed = NOISY.copy()
    holed[9:11, 9, 9] = np.nan
    result = nt.denoise(image(holed), image(MASK), fwhm=0, **settings)
    output, known = result.img.get_fdata(), ~np.isnan(holed)
    assert np.array_equal(output[known], (holed * MASK)[known])
    assert output[~known] == pytest.approx(waves(SIZE)[~known], abs=0.4)
    assert result.sidecar["equivalent_fwhm_mm"] == 0
    result.spline.to_filename(tmp_path / "spline.npz")
    stored = nt.Spline.from_filename(tmp_path / "spline.npz")
    assert stored(2.0 * np.argwhere(MASK)) == pytest.approx(output[MASK], abs=1e-5)


def test_zero_mixes_no_frames_and_its_se_is_the_noise():
    series = np.float32(truth(5) + 0.3 * noise_of(5, fwhm=0) / noise_of(5, fwhm=0).std((0, 1, 2)))
    result = fit(series, fwhm=0, n_bootstrap=32)
    assert np.array_equal(result.img.get_fdata()[MASK], series[MASK])
    assert np.median(result.se_img.get_fdata()[MASK, -1]) == pytest.approx(0.3, rel=0.15)
    assert b"were not smoothed" in bytes(result.generate_report())


def widths_of(smoothed, sizes):
    """Under a Gaussian of FWHM w, white noise d apart correlates by 2^(-2 d² / w²)."""
    inner = smoothed[5:-5, 5:-5, 5:-5]
    correlations = [1 - np.diff(inner, axis=axis).var() / (2 * inner.var()) for axis in range(3)]
    return sizes * np.sqrt(-2 / np.log2(correlations))


@pytest.mark.parametrize(
    "more", [{}, pytest.param({"tile_size": 24}, marks=pytest.mark.slow)], ids=["whole", "tiled"]
)
def test_three_widths_follow_the_stored_axes(more):
    sizes, widths, white = np.array([2, 2.5, 2]), (4, 6, 9), noise((40, 40, 40))
    turn = nib.eulerangles.euler2mat(0.3, 0.1, 0.2) @ [[0, 0, 1], [-1, 0, 0], [0, 1, 0]]
    img, mask = (image(a, nib.affines.from_matvec(turn * sizes)) for a in (white, white < 9))
    result = nt.denoise(img, mask, fwhm=widths, **more)
    assert widths_of(result.img.get_fdata(), sizes) == pytest.approx(widths, rel=0.15)
    assert result.sidecar["fwhm_by_axis_mm"] == pytest.approx(widths, rel=0.1)


def test_three_widths_in_a_joint_fit_and_its_report():
    result = fit(truth() + noise_of(), fwhm=(4, 4, 7))
    assert "4 × 4 × 7 mm" in bytes(result.generate_report()).decode()


def test_widths_beyond_the_spline_are_refused_with_its_limit():
    with pytest.raises(nt.InputError, match=r"cannot match --fwhm 2 2 12 .* limit is .* ratio of"):
        nt.denoise(image(NOISY), image(MASK), fwhm=(2, 2, 12), cell_size=12)
