import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from neurotpst import InputError, denoise
from neurotpst.options import OPTIONS, Settings


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("fwhm", "6", 6.0),
        ("fwhm", "0", 0.0),
        ("fwhm", [6, 6, 6], 6.0),
        ("fwhm", "4 4 8", (4.0, 4.0, 8.0)),
        ("penalty", "1e-2", 0.01),
        ("penalty", "block-cv", "block-cv"),
        ("noise_fwhm", 4, (4.0, 4.0, 4.0)),
        ("noise_fwhm", ["4", "4", "6"], (4.0, 4.0, 6.0)),
        ("noise_fwhm", np.array([1, 2, 3]), (1.0, 2.0, 3.0)),
        ("smoothness", "0", 0),
        ("n_tetrahedra", np.int64(300), 300),
        ("mask_img", None, "auto"),
        ("verbose", True, 1),
    ],
)
def test_values_take_one_plain_form(name, given, expected):
    value = getattr(Settings(**{name: given}), name)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("fwhm", value) for value in (1e-9, -1, "nan", "inf", "6,5", True, [4, 4])),
        *(("degree", value) for value in (0, 11, 2.5, "two", 10**400)),
        *(("noise_fwhm", value) for value in ((4, 4), -1, "4 x 4")),
        ("penalty", "aic"),
        ("n_bootstrap", 1),
        ("n_bootstrap", 10**9),
        ("n_tetrahedra", 10**12),
        ("confidence", 95),
        ("random_state", -1),
        ("outside", "black"),
        ("adaptive", "no"),
        ("mask_img", ""),
        ("n_jobs", 0),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_value_names_its_option(name, value):
    with pytest.raises(InputError, match=OPTIONS[name].flag):
        Settings(**{name: value})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fwhm": 6, "penalty": "gcv"}, "--fwhm and --penalty"),
        ({"cell_size": 4, "mesh": "a.vtu"}, "--cell-size and --mesh"),
        ({"mesher": "surface", "mesh": "a.vtu"}, "--mesh and --mesher"),
        ({"noise_fwhm": 0, "replicate_img": "b.nii"}, "--noise-fwhm and --replicate"),
        ({"tile_size": 32, "preset": "paper"}, "--tile-size .* --preset paper"),
        ({"tile_size": 32, "degree": 5}, "--tile-size .* --degree above 4"),
        ({"series": "joint", "shared_penalty": True}, "--shared-penalty .* --series joint"),
        ({"non_negative": True, "smoothness": 1}, "--non-negative .* exact --smoothness"),
        ({"fwhm": (4, 4, 8), "preset": "paper"}, "three widths .* --preset paper"),
        ({"confidence": 0.9}, "--bootstrap"),
        ({"smoothness": 2}, "--degree above"),
        ({"preset": "paper", "degree": 1}, "--degree above"),
        ({"guide_img": "t1.nii", "shared_penalty": True}, "--guide .* --shared-penalty"),
    ],
)
def test_contradictions_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**settings)


def test_the_preset_yields_to_what_is_given():
    paper = Settings(preset="paper").resolved()
    assert (paper.degree, paper.smoothness, paper.n_tetrahedra) == (5, 1, 300)
    own = Settings(preset="paper", degree=4, cell_size=30).resolved()
    assert (own.degree, own.smoothness, own.n_tetrahedra) == (4, 1, None)
    assert own.resolved().describe() == own.describe()


@pytest.mark.parametrize("linear", [{"fwhm": 6}, {"penalty": 0}, {"shared_penalty": True}])
def test_naming_an_amount_makes_the_filter_linear(linear):
    assert Settings().resolved().adaptive
    assert not Settings(**linear).resolved().adaptive


@pytest.mark.parametrize("linear", [{"fwhm": 6}, {"penalty": 0.1}, {"adaptive": False}])
def test_a_joint_fit_may_be_linear(linear):
    settings = Settings(series="joint", **linear).resolved()
    assert (settings.series, settings.adaptive) == ("joint", False)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean n_bootstrap"):
        denoise("scan.nii", bootstrap=100)


def test_settings_can_be_stored():
    settings = pickle.loads(pickle.dumps(Settings(mask_img=Path("m.nii"), mesh=np.eye(3))))
    stored = json.loads(json.dumps(settings.describe()))
    assert (stored["mask_img"], stored["mesh"]) == ("m.nii", "(in memory)")
