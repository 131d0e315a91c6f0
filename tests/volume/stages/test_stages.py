"""A stage says what it does, and the run keeps the spline, the errors and the record in step."""

import numpy as np
import pytest
from volumes import ball, centred, image, noise, shells

import neurotpst as nt
from neurotpst.image import run
from neurotpst.imagefiles import formats
from neurotpst.volume.errors.propagation import Pointwise
from neurotpst.volume.fits import Change
from neurotpst.volume.stages.interface import Stage

MASK = ball(24)
TRUTH = 2 + shells(24)
SERIES = np.stack([TRUTH + 0.2 * noise(MASK.shape, seed) for seed in range(5)], axis=-1)
pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


class Tripled(Stage):
    def correct(self, fits, frames):
        def change(fit):
            noise_follows = Pointwise(lambda values: 3 * values, fit.fitted, -np.inf)
            return Change(3 * fit.fitted, noise_follows, {"factor": 3})

        return fits.with_stream(fit.changed(change(fit), frames.atlas) for fit in fits.stream)


@pytest.mark.parametrize(
    ("values", "options"),
    [(SERIES[..., 0], {}), (SERIES, {}), (SERIES, {"series": "joint"})],
    ids=["volume", "repeats", "joint"],
)
def test_a_new_correction_is_one_class_and_one_line(monkeypatch, values, options):
    plain = nt.denoise(image(values), image(MASK), n_bootstrap=4, **options)
    usual = run.stages_of
    monkeypatch.setattr(run, "stages_of", lambda *given: [Tripled(), *usual(*given)])
    tripled = nt.denoise(image(values), image(MASK), n_bootstrap=4, **options)
    for kind in ("img", "se_img"):
        found, expected = (getattr(result, kind).get_fdata() for result in (tripled, plain))
        np.testing.assert_allclose(found, 3 * expected, rtol=1e-3)
    at_a_voxel = tripled.spline([[24, 22, 26]])[0]
    np.testing.assert_allclose(at_a_voxel, tripled.img.get_fdata()[12, 11, 13], rtol=1e-5)
    assert np.all(np.equal(tripled.sidecar["factor"], 3))


def test_the_report_shows_the_guides_own_term_whatever_else_is_corrected():
    images = image(SERIES[..., 0]), image(MASK)
    plain, *corrected = (
        nt.denoise(*images, guide_img=image(TRUTH), **options)._estimate.pictures["guide"]
        for options in (
            {},
            {"rician": 8},
            {"psf": 5, "labels_img": image(1 + (centred(24)[0] > 0))},
        )
    )
    assert plain.any()
    for picture in corrected:
        np.testing.assert_array_equal(picture, plain)


@pytest.mark.parametrize("options", [{}, {"series": "joint"}, {"rician": True}])
def test_a_series_is_read_to_its_end_once(tmp_path, monkeypatch, options):
    image(SERIES).to_filename(path := tmp_path / "series.nii.gz")
    read_volumes = formats.read_volumes
    ends = []

    def counted(img, shape, n_frames):
        yield from read_volumes(img, shape, n_frames)
        ends.append(n_frames)

    monkeypatch.setattr(formats, "read_volumes", counted)
    nt.denoise(path, image(MASK), **options).save(tmp_path / "out.nii")
    assert ends.count(5) == 1
