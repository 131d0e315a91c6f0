import nibabel as nib
import numpy as np
import pytest
import volumes
from scipy import ndimage

from neurotpst.masks import foreground
from neurotpst.masks.foreground import find_foreground
from neurotpst.simulate.anatomy import TRACERS
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed

pytestmark = pytest.mark.filterwarnings("error")
RADIUS = np.linalg.norm(np.indices((48, 52, 40)).T - [23, 26, 20], axis=-1).T
HEAD = RADIUS < 16
# A bright cortex around darker tissue and an empty ventricle.
UPTAKE = np.select([RADIUS < 4, RADIUS < 12, HEAD], [0, 0.4, 1])
NOISE = np.random.default_rng(0).normal(size=HEAD.shape)
NOISY = UPTAKE + 0.1 * NOISE


@pytest.mark.parametrize(
    "volume",
    [
        NOISY,
        UPTAKE + 0.6 * NOISE,
        np.hypot(NOISY, 0.1 * NOISE[::-1]),
        NOISY + 30 * (np.roll(RADIUS, 8, 0) < 3),
        np.where(RADIUS < 25, NOISY, 0),
        np.where(RADIUS < 25, NOISY, np.nan),
        np.random.default_rng(0).poisson(UPTAKE + 0.01).astype(float),
    ],
    ids=["noisy", "very noisy", "Rician", "hot spot", "zero corners", "NaN corners", "few counts"],
)
def test_the_head_is_found_with_little_around_it(volume):
    mask = find_foreground(volume)
    assert mask[HEAD].mean() > 0.99
    assert np.count_nonzero(mask[RADIUS > 19]) < 0.02 * HEAD.sum()


def ball(shape, centre, radius):
    return radius > np.linalg.norm(np.indices(shape).T - centre, axis=-1).T


@pytest.mark.parametrize("gain", [4, 8, 15, 50, 1000])
@pytest.mark.parametrize(
    "organs",
    [
        [((23, 26, 60), 7)],
        [((23, 26, 68), 19)],
        [((12, 26, 60), 7), ((34, 26, 60), 7)],
        [((23, 32, 20), 6)],
    ],
    ids=["below", "as large as the head", "two", "inside"],
)
def test_no_brighter_organ_pushes_the_head_out(organs, gain):
    head, volume = (np.pad(each, [(0, 0), (0, 0), (0, 40)]) for each in (HEAD, UPTAKE))
    bodies = head
    for number, (centre, radius) in enumerate(organs):
        organ = ball(head.shape, centre, radius)
        volume, bodies = volume + gain / 5**number * organ, bodies | organ
    noise = np.random.default_rng(0).normal(size=head.shape)
    mask = find_foreground(ndimage.gaussian_filter(volume, 0.8) + 0.1 * noise)
    assert mask[head].mean() > 0.99
    assert mask.sum() < 2 * bodies.sum()


@pytest.mark.parametrize("protocol", ["osem", "fbp"])
def test_a_reconstructed_brain_stays_beside_a_hot_organ(protocol):
    head, how = folded_head(voxel=(4, 4, 4)), PROTOCOLS[protocol]
    uptake = head.uptake(TRACERS[how.tracer])
    activity = uptake + 50 * uptake[head.mask].mean() * ball(uptake.shape, (28, 42, 8), 7)
    how = how._replace(million_counts=how.million_counts * activity.sum() / uptake.sum())
    (scan,) = reconstructed(head, how, activity=activity)
    mask = find_foreground(scan.noisy)
    assert mask[scan.mask].mean() > 0.995
    assert mask.sum() < 2 * scan.mask.sum()


def test_with_no_air_in_view_a_hot_spot_is_not_the_foreground():
    spot = 50 * ndimage.gaussian_filter(1.0 * (RADIUS < 6), 1)
    assert np.array_equal(find_foreground(HEAD * (1 + 0.1 * NOISE + spot)), HEAD)
    tissue = np.where(ndimage.gaussian_filter(NOISE, 2) > 0, 1.5, 0.5)
    assert find_foreground(tissue + 0.1 * NOISE + spot).all()


@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["nema_iq_filtered", "nema_iq_osem"])
def test_the_phantom_s_water_is_held_with_its_spheres(shared, name):
    volume = nib.load(shared / f"data/pet/{name}.nii.gz").get_fdata()
    smooth = ndimage.gaussian_filter(volume, 2)
    water = smooth > 0.5 * np.percentile(smooth, 75)
    mask = find_foreground(volume)
    assert mask[water].all()
    assert mask.sum() < 1.25 * water.sum()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1, -1000)])
def test_scale_and_offset_change_nothing(scale, offset):
    assert np.array_equal(find_foreground(scale * NOISY + offset), find_foreground(NOISY))


@pytest.mark.parametrize("padding", [0, np.nan, -1024])
@pytest.mark.parametrize("volume", [NOISY, NOISE], ids=["uptake", "z-scores"])
def test_an_image_that_is_already_masked_keeps_its_mask(volume, padding):
    assert np.array_equal(find_foreground(np.where(HEAD, volume, padding)), HEAD)


@pytest.mark.parametrize(
    "volume",
    [ndimage.gaussian_filter(NOISE, 3), NOISE, 0 * NOISE, -NOISY, np.ones((1, 1, 1))],
    ids=["texture", "noise", "constant", "dark object", "one voxel"],
)
def test_with_no_background_everything_is_kept(volume):
    assert find_foreground(volume).all()


@pytest.mark.parametrize("slices", [slice(20, 21), slice(17, 24)])
def test_a_slab(slices):
    mask = find_foreground(NOISY[..., slices])
    assert mask[HEAD[..., slices]].all()
    assert not mask[RADIUS[..., slices] > 19].any()


def test_the_foreground_of_a_large_grid_holds_the_object(monkeypatch):
    inside = np.pad(volumes.ball(41), 10)
    monkeypatch.setattr(foreground, "_MOST_VOXELS", 100_000)
    monkeypatch.setattr(foreground, "_THINNEST_HALVED", 40)
    found = foreground.find_foreground(inside + 0.05 * volumes.noise(inside.shape))
    assert found[inside].all()
    assert not found[~ndimage.binary_dilation(inside, np.ones((3, 3, 3)), 3)].any()


@pytest.mark.parametrize("value", [1e9, -1e9, 1e30])
@pytest.mark.parametrize("place", [(23, 26, 10), (3, 4, 5), (0, 0, 0)])
def test_a_wild_voxel_does_not_move_the_mask(value, place):
    volume = NOISY.copy()
    volume[place] = value
    assert np.mean(find_foreground(volume) != find_foreground(NOISY)) < 0.002


def test_air_within_a_zero_filled_border_is_left_out_of_a_slab():
    head, noise = HEAD[:, :, 16:24], 0.05 * NOISE[:, :, 16:24]
    mask = find_foreground(np.hypot(head + noise, noise[::-1]) * (RADIUS[:, :, 16:24] < 22))
    assert mask[head].mean() > 0.99
    assert mask.sum() < 1.3 * head.sum()


def test_the_head_in_a_phase_image_is_the_part_that_is_not_wild():
    signal = HEAD * np.exp(0.2j * np.indices(HEAD.shape)[2])
    mask = find_foreground(np.angle(signal + 0.1 * (NOISE + 1j * NOISE[::-1])))
    assert mask[RADIUS < 13].mean() > 0.75
    assert not mask[RADIUS > 17].any()


def test_noise_that_only_grows_to_one_side_is_no_air():
    assert find_foreground(5 + NOISE * np.geomspace(0.1, 1, NOISE.shape[2])).all()
