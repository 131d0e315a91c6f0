"""Series of repeats, such as ASL: what people subtract must come out no worse."""

import json
import warnings

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, centred, image, noise, rms, shells, waves

import neurotpst as nt

SIZE = 24
MASK = ball(SIZE)
ANATOMY, PERFUSION = 1000 * shells(SIZE), 10 * waves(SIZE)
pytestmark = pytest.mark.filterwarnings("ignore:The image does not show its noise")


def series(signs, anatomy=ANATOMY, change=PERFUSION):
    frames = [anatomy + s * change / 2 + 8 * noise(MASK.shape, n) for n, s in enumerate(signs)]
    return np.stack(frames, axis=-1)


def denoise(source, **settings):
    source = image(source) if isinstance(source, np.ndarray) else source
    return nt.denoise(source, image(MASK), **settings)


def subtracted(frames, signs):
    signs = np.asarray(signs)
    return frames[..., signs > 0].mean(axis=-1) - frames[..., signs < 0].mean(axis=-1)


def over_subtracting_first(result, given, signs):
    first = denoise(subtracted(given, signs)).img.get_fdata()
    found = subtracted(result.img.get_fdata(), signs)
    return rms((found - PERFUSION)[MASK]) / rms((first - PERFUSION)[MASK])


@pytest.mark.parametrize("anatomy", [ANATOMY, ANATOMY / 50], ids=["plain", "suppressed"])
@pytest.mark.parametrize("signs", [[1, -1] * 4, [-1, 1] * 3 + [-1]], ids=["even", "odd"])
def test_perfusion_is_as_good_as_from_subtracting_first(signs, anatomy):
    result = denoise(given := series(signs, anatomy))
    assert over_subtracting_first(result, given, signs) < 1.05
    assert result.sidecar["series"]["repeats"] == [
        {"frames": list(range(len(signs))), "alternate": True}
    ]


def test_a_context_gives_the_order_and_leaves_m0_its_own_fit(tmp_path):
    signs = [0, 1, 1, -1, -1, 1, -1, -1, 1]
    given = series(signs)
    given[..., 0] += 0.02 * ANATOMY
    image(given).to_filename(path := tmp_path / "sub-1_asl.nii")
    words = {0: "m0scan", 1: "control", -1: "label"}
    (tmp_path / "sub-1_aslcontext.tsv").write_text(
        "\n".join(["volume_type", *map(words.get, signs)])
    )
    result = denoise(path)
    assert over_subtracting_first(result, given, signs) < 1.05
    alone = denoise(given[..., 0]).img.get_fdata()
    assert rms((result.img.get_fdata()[..., 0] - alone)[MASK]) < 0.1


def test_each_delay_has_its_own_filter(tmp_path):
    image(series([1, -1] * 4)).to_filename(path := tmp_path / "asl.nii")
    (tmp_path / "aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 4)
    (tmp_path / "asl.json").write_text(json.dumps({"PostLabelingDelay": [1, 1, 2, 2] * 2}))
    groups = denoise(path).sidecar["series"]["repeats"]
    assert [group["frames"] for group in groups] == [[0, 1, 4, 5], [2, 3, 6, 7]]


@pytest.mark.parametrize(
    "rows", ["volume_type\ncontrol\nlabel\n", "volume_type\nrest\n", "label\n"]
)
def test_a_context_that_does_not_fit_is_named_and_ignored(tmp_path, rows):
    image(series([1, -1] * 2)).to_filename(path := tmp_path / "sub-1_asl.nii")
    (tmp_path / "sub-1_aslcontext.tsv").write_text(rows)
    with pytest.warns(nt.NeurotpstWarning, match="aslcontext.tsv.* ignored"):
        assert denoise(path).sidecar["series"]["repeats"][0]["alternate"]


def test_an_activation_in_blocks_is_made_clearer():
    signs, blob = (
        np.repeat([1, -1, 1, -1], 4),
        15 * np.exp(-np.square(centred(SIZE) - 2).sum(0) / 8),
    )
    given = series(signs, change=blob)
    before, after = (subtracted(each, signs) for each in (given, denoise(given).img.get_fdata()))
    assert rms((after - blob)[MASK]) < 0.9 * rms((before - blob)[MASK])
    assert after[blob > 8].mean() > 0.85 * blob[blob > 8].mean()


def test_a_lesion_in_one_repeat_stays_there():
    given, spot = series([0] * 12, 100 * waves(SIZE)), np.square(centred(SIZE) + 3).sum(0) < 3
    given[spot, 5] += 50
    found = (denoise(given).img.get_fdata() - 100 * waves(SIZE)[..., None])[spot].mean(axis=0)
    assert found[5] > 40
    assert np.abs(np.delete(found, 5)).max() < 10


def test_the_standard_errors_are_those_of_the_spread():
    given = [series([1, -1] * 3) for _ in range(2)]
    given[1] += 8 * np.stack(
        [noise(MASK.shape, 50 + n) - noise(MASK.shape, n) for n in range(6)], -1
    )
    first, second = denoise(given[0], n_bootstrap=16), denoise(given[1])
    spread = rms((first.img.get_fdata() - second.img.get_fdata())[MASK]) / np.sqrt(2)
    assert rms(first.se_img.get_fdata()[MASK]) == pytest.approx(spread, rel=0.25)


def test_unlike_frames_and_a_choice_of_separate_are_no_repeats():
    unlike = np.stack([ANATOMY, 100 * PERFUSION, 2 * ANATOMY], -1) + series([0] * 3, 0)
    assert denoise(unlike).sidecar["series"] == {"fit": "separate"}
    assert denoise(series([1, -1]), series="separate").sidecar["series"] == {"fit": "separate"}


@pytest.mark.shared_data
@pytest.mark.parametrize("first", [0, 22])
def test_real_perfusion_against_the_other_pairs(shared, first):
    img = nib.load(shared / "data/mri/asl2d_raw_slab.nii.gz")
    data = img.get_fdata()
    mask = ndimage.binary_erosion(data.mean(axis=-1) > 0.45 * np.quantile(data, 0.98))
    pairs, chosen = data[..., 1::2] - data[..., ::2], range(first, first + 8)
    raw, others = pairs[..., chosen].mean(axis=-1), np.delete(pairs, chosen, -1).mean(axis=-1)

    def denoised(values):
        images = (nib.Nifti1Image(each.astype("f4"), img.affine) for each in (values, mask))
        return nt.denoise(*images).img.get_fdata()

    with warnings.catch_warnings(action="error", category=nt.NeurotpstWarning):
        found = subtracted(denoised(data[..., 2 * first :][..., :16]), [-1, 1] * 8)
    errors = [rms((each - others)[mask]) for each in (found, denoised(raw), raw)]
    assert errors[0] < min(1.01 * errors[1], errors[2])
