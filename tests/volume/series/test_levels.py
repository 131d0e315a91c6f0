"""The noise of each frame, and the number of components, against what was put in."""

import numpy as np
import pytest
from dynamics import MASK, noise_of, reconstructed, spot, truth

from neurotpst.volume.frames import Evidence
from neurotpst.volume.series.cells import Cells
from neurotpst.volume.series.courses import principal_courses
from neurotpst.volume.series.levels import measure_levels
from neurotpst.volume.series.stack import stacked


def measured(series, mask=MASK):
    frames = ((frame, Evidence()) for frame in series[mask].T.astype(float))
    stack, cells = stacked(frames, series[mask].shape), Cells(mask, np.full(3, 2.0), 2)
    levels = measure_levels(stack.values, stack.missing, mask, cells)
    stack.rescale(levels.of_frame)
    return stack, levels, cells


def in_proportion(found, true):
    return found / true / np.median(found / true)


def test_each_reconstructed_frame_gets_its_noise_level():
    scan = reconstructed()
    true = (scan.noisy - scan.truth)[scan.mask].std(axis=0)
    assert true.max() > 1.5 * true.min()
    assert in_proportion(measured(scan.noisy, scan.mask)[0].units, true) == pytest.approx(
        1, abs=0.1
    )


def test_a_frame_that_moved_is_not_taken_for_a_noisy_one():
    scan = reconstructed()
    series, noise = scan.noisy.copy(), scan.noisy - scan.truth
    series[..., 5] = np.roll(scan.truth[..., 5], 3, axis=1) + noise[..., 5]
    true = noise[scan.mask].std(axis=0)
    assert np.std((series - scan.truth)[scan.mask][:, 5]) > 2 * true[5]
    assert in_proportion(measured(series, scan.mask)[0].units, true)[5] < 1.5


def test_a_frame_has_its_own_map_of_the_level():
    noise, loud = noise_of(), np.indices(MASK.shape)[0] < 10
    noise[loud, 0] *= 3
    _, levels, cells = measured(truth() + noise)
    own, x = levels.by_frame[cells.of_voxel], np.argwhere(MASK)[:, 0]
    ratios = own[x < 4].mean(axis=0) / own[x > 15].mean(axis=0)
    assert ratios[0] > 2
    assert ratios[1:] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("n_frames", "fwhm"), [(6, 0), (12, 4), (300, 0), (300, 4)])
def test_two_images_make_two_components(n_frames, fwhm):
    stack, levels, cells = measured(truth(n_frames) + noise_of(n_frames, fwhm=fwhm))
    courses = principal_courses(cells.pooling @ stack.values, cells, levels)
    assert courses.strong.shape[1] == 2
    clean = (truth(n_frames)[MASK] - stack.means) / stack.units
    assert np.std(clean - clean @ courses.strong @ courses.strong.T) < 0.1 * clean.std()


def test_a_gap_is_filled_from_the_other_frames():
    series, hole = truth() + 0.2 * noise_of(), spot(5)
    series[hole, 4] = np.nan
    stack = measured(series)[0]
    filled = (stack.means + stack.units * stack.values)[hole[MASK], 4]
    assert np.abs(filled - truth()[hole, 4]).mean() < 0.02
