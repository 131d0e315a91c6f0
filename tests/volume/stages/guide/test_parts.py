import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation
from volumes import AFFINE, ball, centred, noise

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.runtime.messages import collect
from neurotpst.volume.stages.guide.alignment import Alignment
from neurotpst.volume.stages.guide.anatomy import Anatomy, covariates
from neurotpst.volume.stages.guide.detail import Neighbourhood
from neurotpst.volume.stages.guide.model import Guide

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MASK = ball(36)
GRID = Grid(MASK.shape, AFFINE)
VOXELS = voxels_of(MASK, None, GRID)
TISSUES = np.digitize(noise(MASK.shape, seed=1, fwhm=7), [-0.5, 0.5])
# Neither rises with the other, as with a T1 and FDG.
T1, UPTAKE = np.float32([0.2, 0.6, 1])[TISSUES], np.array([0.4, 4, 1])[TISSUES]
CLEAN = ndimage.gaussian_filter(UPTAKE, 1.2)
NOISE = 0.2 * noise(MASK.shape, fwhm=4)


def guided(volume, t1=T1, grid=GRID):
    return Guide.of(Anatomy(np.float32(t1), grid), VOXELS, volume[MASK])


def test_filters_agree_with_scipy():
    volume, sds = np.float32(noise(MASK.shape, fwhm=6)), np.array([1, 1.5, 2])
    total, weight = (
        ndimage.gaussian_filter(v, sds, mode="constant") for v in (volume * MASK, 1.0 * MASK)
    )
    mean = Neighbourhood(MASK, sds).mean(volume[MASK])
    np.testing.assert_allclose(mean, total[MASK] / weight[MASK], atol=1e-3)
    moved = np.roll(ndimage.gaussian_filter(volume, sds), (2, 0, -1), (0, 1, 2))[4:-4, 4:-4, 4:-4]
    found = Alignment(sds**2, np.array([2, 0, -1])).applied(volume, ball(28))
    np.testing.assert_allclose(found, moved[ball(28)], atol=2e-3)


def test_a_voxel_of_two_tissues_is_not_taken_for_a_third():
    """Left, sheets of 0 and 1 that are 1 mm thick. Right, their mean."""
    x, y, _ = np.indices((16, 16, 16))
    fine = Anatomy(
        np.float32(np.where(x < 8, (y + x // 2) % 2, 0.5)),
        Grid(x.shape, from_matvec(np.eye(3), [-0.5] * 3)),
    )
    box = voxels_of(np.ones((8, 8, 8), bool), None, Grid((8, 8, 8), AFFINE))
    hats, _ = covariates(fine, box, np.zeros(3, int))
    middle = hats[1:-2].sum(axis=0)
    assert middle[:4].max() < 0.01
    assert middle[4:].min() > 0.99


def test_the_blur_and_the_shift_are_found_and_a_large_shift_is_warned_of():
    shift = np.array([3, -1.4, 2.5])
    moved = Grid(GRID.shape, from_matvec(2 * np.eye(3), -shift))
    with pytest.warns(UserWarning, match=r"out of register by about 4\.\d mm"):
        guide = guided(CLEAN + NOISE, grid=moved)
    np.testing.assert_allclose(guide.shift, shift, atol=0.2)
    with collect() as said:
        guide = guided(CLEAN + NOISE)
    assert guide.resolution == pytest.approx(2.4, rel=0.07)
    assert not said.warnings


@pytest.mark.parametrize("change", ["bias", "negated", "oblique"])
def test_the_guide_may_have_a_bias_field_any_sign_and_any_grid(change):
    t1, grid = T1 * (1 + 0.35 * np.sin(centred(36)[0] / 12)), GRID
    if change == "negated":
        t1 = -t1
    if change == "oblique":
        turn = from_matvec(Rotation.from_euler("xz", [25, 100], degrees=True).as_matrix() / 2)
        turn[:3, 3] = 17.5 - turn[:3, :3].sum(axis=1) * 44.5
        t1 = ndimage.affine_transform(T1, turn, output_shape=(90,) * 3, order=0, mode="nearest")
        grid = Grid(t1.shape, AFFINE @ turn)
    values = (CLEAN + NOISE)[MASK]
    plain = guided(CLEAN + NOISE).explained(values)
    changed = guided(CLEAN + NOISE, t1, grid).explained(values)
    assert plain.share > 0.6
    assert changed.share > 0.88 * plain.share


def test_each_region_weighs_the_guide_for_itself():
    x = centred(36)[0]
    volume = np.where(x > 0, CLEAN, CLEAN.mean()) + NOISE
    term, whole = (guided(v).explained(v[MASK]).values for v in (volume, CLEAN + NOISE))
    x = x[MASK]
    assert term[x < -6].std() < 0.15 * whole[x < -6].std()
    assert term[x > 6].std() == pytest.approx(whole[x > 6].std(), rel=0.1)


@pytest.mark.parametrize("fwhm", [0, 4, 8])
def test_chance_gives_no_term(fwhm):
    for seed in range(2, 6):
        volume = noise(MASK.shape, seed, fwhm)
        assert not guided(volume).explained(volume[MASK]).values.any()


def test_a_very_hot_spot_leaves_the_term_elsewhere_alone():
    distance = np.linalg.norm(centred(36) - 5, axis=0)
    volumes = CLEAN + NOISE, CLEAN + NOISE + ndimage.gaussian_filter(200.0 * (distance < 2.5), 1.2)
    plain, hot = (guided(v).explained(v[MASK]).values[distance[MASK] > 12] for v in volumes)
    assert np.std(hot - plain) < 0.25 * plain.std()


def test_the_term_fades_where_there_are_no_data_or_no_guide():
    x = centred(36)[0]
    holed = np.where(x > 4, np.nan, CLEAN + NOISE)
    for guide, volume in (
        (guided(holed), holed),
        (guided(CLEAN + NOISE, T1[:22], Grid((22, 36, 36), AFFINE)), CLEAN + NOISE),
    ):
        term = guide.explained(volume[MASK]).values
        assert np.abs(term[x[MASK] > 11]).max() < 1e-3
        assert np.corrcoef(term[x[MASK] < 4], CLEAN[MASK & (x < 4)])[0, 1] > 0.8


def test_an_image_as_its_own_guide_is_warned_of():
    with pytest.warns(UserWarning, match="puts the noise back"):
        guided(CLEAN + NOISE, CLEAN + NOISE)
