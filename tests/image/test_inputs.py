import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scans import (
    AFFINE,
    MASK,
    ORIENTATIONS,
    SHAPE,
    finer,
    image,
    noisy,
    saved,
    series,
    shifted,
    turned,
)

from neurotpst import InputError, NeurotpstWarning
from neurotpst.image.inputs import load_inputs
from neurotpst.options import Settings
from neurotpst.runtime import limits
from neurotpst.runtime.messages import collect

pytestmark = pytest.mark.filterwarnings("error")
LABELS = MASK * (1 + np.indices(SHAPE)[0] // 5)
FAR = shifted([100, 0, 0])


def load(img=None, **settings):
    settings.setdefault("mask_img", image(MASK))
    with collect() as messages:
        inputs = load_inputs(image(noisy()) if img is None else img, Settings(**settings))
    return inputs, " ".join(messages.notes)


def cropped(data):
    return image(data).slicer[1:13, 1:, 1:11].as_reoriented(ORIENTATIONS[37])


@pytest.mark.parametrize(
    ("mask", "note"),
    [
        (image(MASK * 255, dtype=np.uint8), ""),
        (nib.spatialimages.SpatialImage(MASK, AFFINE), ""),
        (image(np.where(MASK, 1, np.nan)), ""),
        (image(MASK * 0.3), ""),
        (image(MASK[..., None]), ""),
        (image(MASK, AFFINE + 1e-4 * (np.arange(4) < 3)[:, None]), ""),
        (image(MASK).as_reoriented(ORIENTATIONS[22]), ""),
        (image(LABELS), "several labels"),
        (image(np.where(MASK, 0.6, 0.4)), "thresholded at 0.5"),
        (cropped(MASK), "resampled by world coordinates (whole voxels)"),
        (finer(MASK), "resampled by world coordinates (nearest neighbour)"),
    ],
)
def test_masks_as_other_tools_write_them(mask, note):
    inputs, notes = load(mask_img=mask)
    assert_array_equal(inputs.mask, MASK)
    assert note in notes if note else not notes


def test_an_oblique_mask_agrees_with_nilearn():
    from nilearn.image import resample_to_img

    mask = image(np.pad(MASK, 3), turned((17, 5, -8), shifted([-3, -3, -3])))
    theirs = resample_to_img(mask, image(noisy()), "nearest", copy_header=True, force_resample=True)
    assert np.count_nonzero(load(mask_img=mask)[0].mask != theirs.get_fdata()) < MASK.sum() / 100


def test_a_mask_without_orientation_is_paired_as_stored():
    mask = image(MASK, None)
    mask.header.set_zooms((2, 2.5, 3))
    with pytest.warns(NeurotpstWarning, match="voxel by voxel"):
        assert_array_equal(load(mask_img=mask)[0].mask, MASK)


def test_a_mask_partly_out_of_view_warns():
    with pytest.warns(NeurotpstWarning, match=f"{MASK[7:].sum() / MASK.sum():.0%} outside"):
        load(mask_img=image(MASK, shifted([7, 0, 0])))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mask_img": image(0 * MASK)}, "mask .* is empty"),
        ({"mask_img": image(np.nan * MASK)}, "no finite value"),
        ({"mask_img": image(MASK, FAR)}, "misses the image"),
        ({"mask_img": image(series())}, "3 frames"),
        ({"img": image(np.where(MASK, np.nan, 1))}, "no finite value inside the mask"),
        ({"img": image(np.nan * MASK), "mask_img": "auto"}, "no finite value"),
        ({"img": image(1e200 * noisy(), dtype=float)}, "float32"),
        ({"missing_img": image(MASK)}, "--missing"),
        ({"labels_img": image(LABELS / 3)}, "not whole numbers"),
        ({"labels_img": image(0 * LABELS)}, "labels no voxel"),
        ({"replicate_img": image(noisy())}, "equals the image"),
        ({"replicate_img": image(noisy(1), shifted([0.5, 0, 0]))}, "alter its noise"),
        ({"replicate_img": finer(noisy(1))}, "alter its noise"),
        ({"img": image(series()), "replicate_img": image(noisy(1))}, "as many"),
        ({"reference_img": image(noisy(), FAR)}, "misses the mask"),
        ({"reference_img": image(np.nan * MASK)}, "reference .* no finite value"),
        ({"guide_img": image(MASK)}, "blank"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(InputError, match=cause):
        load(**settings)


def test_the_limit_on_the_mask(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MASK_VOXELS", 100)
    with pytest.raises(InputError, match="limit is 100"):
        load()


def test_scaled_labels_are_rounded_and_give_the_mask(tmp_path):
    labels = image(LABELS, dtype=float)
    labels.set_data_dtype(np.int16)
    path = saved(labels, tmp_path / "labels.nii")
    assert (nib.load(path).get_fdata() % 1).any()
    inputs, _ = load(labels_img=path, mask_img="auto")
    assert_array_equal(inputs.labels, LABELS)
    assert_array_equal(inputs.mask, MASK)


@pytest.mark.parametrize("store", [cropped, finer])
def test_companions_on_other_grids(store):
    missing = MASK & (noisy(5) > 150)
    inputs, _ = load(
        labels_img=store(LABELS),
        missing_img=store(missing),
        reference_img=store(noisy(2)),
        replicate_img=cropped(noisy(1)),
        guide_img=store(noisy(3)),
    )
    (frame,) = inputs.frames()
    assert_array_equal(inputs.labels, LABELS)
    assert_array_equal(frame.values, np.where(missing, np.nan, noisy())[MASK])
    assert_array_equal(frame.replicate, np.where(missing, np.nan, noisy(1))[MASK])
    assert_allclose(frame.reference, noisy(2)[MASK], atol=1e-3)
    guide = inputs.guide.nearest(inputs.scan.grid.to_world(np.argwhere(MASK)))
    assert np.corrcoef(guide, noisy(3)[MASK])[0, 1] > 0.9999


def test_a_reference_is_interpolated_linearly():
    ramp = np.indices(SHAPE)[1]
    (frame,) = load(reference_img=image(ramp, shifted([0, 0.25, 0])))[0].frames()
    assert_allclose(frame.reference, ramp[MASK] - 0.25)


def test_frames_pair_up_and_one_volume_serves_all():
    data, missing = series(), series() > 400
    data[..., 0] = np.inf
    inputs, _ = load(image(data), missing_img=image(missing), reference_img=image(noisy()))
    values, _, references, *_ = zip(*inputs.frames(), strict=True)
    assert_array_equal(values, np.where(missing | np.isinf(data), np.nan, data)[MASK].T)
    assert_array_equal(references, [noisy()[MASK]] * 3)


def test_an_offset_that_swamps_float32_warns():
    with pytest.warns(NeurotpstWarning, match="offset"):
        load(image(noisy() + 1e10, dtype=float))


def test_the_mni152_mask_lies_where_nilearn_puts_it():
    from nilearn.datasets import load_mni152_brain_mask

    theirs = load_mni152_brain_mask(resolution=2)
    inputs, _ = load(theirs.as_reoriented(ORIENTATIONS[4]), mask_img="mni152")
    assert inputs.mask_source == "mni152"
    assert np.count_nonzero(inputs.mask != theirs.get_fdata()) < 0.001 * inputs.n_voxels


def test_a_long_series_streams_in_and_out(tmp_path):
    data = series(400)
    path = saved(image(data), tmp_path / "in.nii.gz")
    tracemalloc.start()
    inputs, _ = load(path, mask_img=image(MASK), reference_img=path)
    assert sum(1 for _ in inputs.frames()) == 400
    inputs.scan.layout.write(tmp_path / "out.nii.gz", inputs.scan.frames())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.astype(np.float32).nbytes / 4
    assert_array_equal(nib.load(tmp_path / "out.nii.gz").get_fdata(), data)
