import webbrowser

import numpy as np
import pytest
from browsers import chromium, opened
from scans import MASK, SHAPE, image, noisy, saved, series

import neurotpst as nt
from neurotpst.report.slices import Outline, Planes, cut_segments

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
NAME = "<img src=x onerror=alert(1)> {{ 7 * 7 }} $é&amp;$ " + "long" * 20 + ".nii"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A series with an awkward name, whose mask lies half out of view, so that it warns."""
    path = saved(image(series()), tmp_path_factory.mktemp("scan") / NAME)
    mask = saved(image(np.concatenate([MASK, MASK])), path.with_name("mask " + NAME))
    return nt.denoise(path, mask, n_bootstrap=4)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def report(result):
    return result.generate_report()


@pytest.mark.parametrize("width", [1366, 360])
def test_in_a_browser(browser, result, report, tmp_path, width):
    report.save_as_html(tmp_path / "report.html")
    page = opened(browser, tmp_path / "report.html", width)
    assert page.text_content("h1") == NAME
    warnings = result.sidecar["warnings"]
    assert page.locator("section").first.locator("li").all_text_contents() == warnings
    assert NAME in warnings[0]
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 11
    assert page.locator("#metrics tbody tr").count() == 3
    shown = page.locator("#metrics tbody td").nth(1).inner_text()
    assert float(shown) == pytest.approx(result.metrics["rmse"][0], rel=0.01)
    page.click("summary")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_in_a_notebooks_frame(browser, report):
    page = browser.new_page(offline=True)
    page.set_content(report._repr_html_())
    assert page.frame_locator("iframe").locator("h1").text_content() == NAME
    assert page.locator("img").count() == 0


def test_the_browser_is_given_the_page(report, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    report.open_in_browser(tmp_path / "a b.html")
    assert opened == [(tmp_path / "a b.html").as_uri()]
    assert (tmp_path / "a b.html").read_text("utf-8") == str(report)


def test_the_methods_follow_the_settings(report):
    assert "A trained network (weights version" in str(report)
    assert "cross-validation" not in str(report)
    assert "4 draws" in str(report)
    linear = str(nt.denoise(image(series(2)), adaptive=False).generate_report())
    assert "chosen for each frame by generalised cross-validation" in linear
    fixed = str(nt.denoise(image(noisy()), fwhm=7).generate_report())
    assert "Gaussian filter of 7 mm FWHM" in fixed
    assert "Nonparametric Regression for 3D Point Cloud Learning" in fixed
    assert not any(words in fixed for words in ("draws", "network", "Warnings", "By frame"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("data", [np.zeros(SHAPE), noisy()[:, :, 5:6]], ids=["blank", "one slice"])
def test_degenerate_images_have_a_report(data):
    assert str(nt.denoise(image(data), n_bootstrap=2).generate_report()).count("<img") >= 5


def test_the_cut_through_a_tetrahedron():
    vertices = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2.0]])
    segments = cut_segments(vertices, np.array([[0, 1, 2, 3]]), 1)
    assert segments.tolist() == [[[0, 0], [1, 0]], [[0, 0], [0, 1]], [[1, 0], [0, 1]]]


def test_the_outline_encloses_the_voxel_that_is_drawn():
    mask = np.zeros((5, 7, 9), bool)
    mask[1, 4, 6] = True
    row = Planes.through(mask, np.ones(3)).row(mask * 1.0, (0, 1), "gray", [Outline(mask)])
    for panel, (across, up) in zip(row.axes, [(4, 6), (1, 6), (1, 4)], strict=True):
        assert panel.images[0].get_array()[up, across] == 1
        corners = np.concatenate(panel.collections[0].get_segments())
        assert (np.abs(corners - [across, up]) == 0.5).all()
