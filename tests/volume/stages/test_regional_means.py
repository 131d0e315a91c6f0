"""The best estimate of a region's mean, at every size."""

import json

import numpy as np
import pytest
from scipy import ndimage, sparse
from volumes import image

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.noise.model import gaussian_spectrum
from neurotpst.noise.spectrum import Fourier
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.stages.regional.averaging import at_knots, variances_of_means
from neurotpst.volume.stages.regional.shrinkage import Removed, signal_in
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed

BOX = np.ones((40, 36, 32), bool)


def cubes(shape, edge):
    return 1 + np.ravel_multi_index(tuple(np.indices(shape) // edge), shape)


@pytest.mark.parametrize("sds", [(0, 0, 0), (1, 1, 1), (1.5, 0.7, 0)])
def test_the_variance_of_a_mean_is_the_sum_over_its_pairs(sds):
    labels = np.zeros(BOX.shape, int)
    labels[3, 4, 5], labels[8:12, 8:12, 8:12], labels[15:35, 3:30, 20] = 1, 2, 3
    labels[2:5, 30:33, 2:5] = labels[30:33, 30:33, 2:5] = 4
    spectrum = gaussian_spectrum(Fourier((160,) * 3), np.array(sds, float))
    atlas = Atlas.of(labels[BOX])
    found = variances_of_means(atlas.shares, BOX, at_knots(spectrum)[None])[:, 0]

    def passed(volume):
        return np.sum(ndimage.gaussian_filter(np.pad(volume / volume.sum(), 8), sds) ** 2)

    expected = [passed(labels == label) / passed(labels == 1) for label in range(1, 5)]
    assert found == pytest.approx(expected, rel=0.12)


def test_scattered_regions_take_little_room_and_average_white_noise_as_any():
    labels = np.random.default_rng(0).integers(4000, size=BOX.size)
    shares = sparse.csr_array(Atlas.of(1 + labels).shares)
    white = at_knots(Fourier(BOX.shape).white())[None]
    ratios = variances_of_means(shares, BOX, white)[:, 0] * shares.sum(axis=1)
    assert ratios.mean() == pytest.approx(1, abs=0.01)


def removed(means, variance=0.04):
    ones = np.ones(np.shape(means))
    return Removed(means, variance * ones, ones, variance * ones, ones, ones[:, 0], ones[:, 0])


@pytest.mark.parametrize(("mean", "sd"), [(0, 0), (0.3, 0), (0, 0.2), (-0.5, 0.8)])
def test_it_comes_near_the_bayes_rule_that_knows_the_signal(mean, sd):
    rng = np.random.default_rng(0)
    signal = rng.normal(mean, sd, (2000, 1))
    seen = signal + rng.normal(0, 0.2, signal.shape)
    best = mean + sd**2 / (sd**2 + 0.04) * (seen - mean)
    assert rms(signal_in(removed(seen), False).means - best) < 0.03


def test_one_lesion_among_many_regions_comes_back():
    seen = np.random.default_rng(0).normal(0, 0.2, (500, 1))
    seen[7] = 1.6
    assert signal_in(removed(seen), False).means[7] > 1.45


def test_the_slope_is_the_derivative():
    seen = np.random.default_rng(0).normal(0, 0.3, (2000, 1))
    nudged = seen.copy()
    nudged[:20] += 1e-3
    before, after = (signal_in(removed(means), False) for means in (seen, nudged))
    assert (after.means - before.means)[:20] / 1e-3 == pytest.approx(before.slopes[:20], abs=0.03)


def test_a_lasting_change_is_told_from_noise_by_its_course():
    seen = np.random.default_rng(0).normal(0, 0.2, (100, 24))
    seen[:10, 12:] += 0.3
    smooth, any_order = (signal_in(removed(seen), timed).means for timed in (True, False))
    assert smooth[:10, 12:].mean() > max(0.75 * 0.3, any_order[:10, 12:].mean())
    assert rms(smooth[10:]) < 0.04
    order = np.random.default_rng(1).permutation(24)
    assert signal_in(removed(seen[:, order]), False).means == pytest.approx(any_order[:, order])


@pytest.fixture(scope="module")
def head():
    head = folded_head((112, 112, 96), seed=7)
    grey = (head.averaged(head.tissues == 1) > 0.5) & head.mask
    return reconstructed(head, PROTOCOLS["osem"], (0, 1)), grey


def table_of(scan, labels, scale=1, **settings):
    given = scan.image(scale * scan.noisy), scan.image(scan.mask)
    result = nt.denoise(*given, atlas_img=scan.image(labels), **settings)
    return {key: np.array(column) for key, column in result.regions.items()}, result.img.get_fdata()


@pytest.mark.parametrize("edge", [2, 4, 8])
@pytest.mark.parametrize("mixes", [False, True])
def test_it_is_as_good_as_the_better_plain_mean_and_its_intervals_hold(head, edge, mixes):
    scans, grey = head
    labels = (2 * cubes(grey.shape, edge) + grey) * (scans[0].mask if mixes else grey)
    labels *= np.bincount(labels.ravel())[labels] >= edge**3 / 5
    misses, held = [], []
    for scan in scans:
        table, fitted = table_of(scan, labels, n_bootstrap=48, confidence=0.95)
        true, plain = (ndimage.mean(v, labels, table["label"]) for v in (scan.truth, fitted))
        misses.append([rms(m / true - 1) for m in (table["mean"], table["input_mean"], plain)])
        held.append((table["lower"] < true) & (true < table["upper"]))
    best, *others = np.mean(misses, axis=0)
    assert best < 1.05 * min(others)
    assert 0.9 < np.mean(held) < 0.98


def test_a_large_lone_region_is_not_biased_by_smoothing(head):
    (scan, _), grey = head
    table, fitted = table_of(scan, grey)
    assert abs(table["mean"] - table["input_mean"]) < 0.05 * (table["mean"] - fitted[grey].mean())


def test_the_bootstrap_the_units_and_the_numbering_do_not_matter(head):
    (scan, _), grey = head
    labels = cubes(grey.shape, 5) * grey
    means = table_of(scan, labels)[0]["mean"]
    assert table_of(scan, labels, n_bootstrap=4, random_state=3)[0]["mean"] == pytest.approx(means)
    assert table_of(scan, labels, 1e6)[0]["mean"] == pytest.approx(1e6 * means, rel=1e-3)
    assert table_of(scan, (10**6 - labels) * grey)[0]["mean"][::-1] == pytest.approx(means)


def test_the_rician_floor_stays_removed():
    rng = np.random.default_rng(0)
    signal = np.where(np.indices(BOX.shape)[0] < 20, 20, 100)
    magnitude = np.hypot(signal + rng.normal(0, 10, BOX.shape), rng.normal(0, 10, BOX.shape))
    table = nt.denoise(image(magnitude), image(BOX), atlas_img=image(signal), rician=1).regions
    assert table["input_mean"][0] > 22
    assert table["mean"] == pytest.approx([20, 100], abs=0.6)


def test_a_curve_regains_most_of_a_change_that_the_joint_fit_halves(tmp_path):
    rng = np.random.default_rng(0)
    shape = (24, 24, 24)
    ball = np.linalg.norm(np.indices(shape) - 12, axis=0) < 3.2
    rising = np.linspace(1, 3, 20)
    healthy = (4 + np.sin(np.indices(shape)[0] / 3))[..., None] * rising
    healthy += rng.normal(0, 1, healthy.shape)
    change = 0.3 * ball[..., None] * (np.arange(20) >= 12)
    times = {"FrameTimesStart": list(range(0, 1200, 60)), "FrameDuration": [60] * 20}
    (tmp_path / "pet.json").write_text(json.dumps(times))
    curves = []
    for series in (healthy + change, healthy):
        image(series).to_filename(tmp_path / "pet.nii")
        result = nt.denoise(tmp_path / "pet.nii", image(np.ones(shape)), atlas_img=image(ball))
        curves.append([result.regions["mean"], result.img.get_fdata()[ball].mean(axis=0)])
    in_curve, in_image = np.subtract(*curves)[:, 12:].mean(axis=1) / 0.3
    assert in_curve > 0.8
    assert in_image < 0.6
