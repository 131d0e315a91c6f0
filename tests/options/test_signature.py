"""The visible signature of `denoise` against the one definition of the options."""

import inspect
import pydoc
from collections.abc import Sequence
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

import neurotpst as nt
from neurotpst.image import denoise as module
from neurotpst.options import OPTIONS

PARAMETERS = inspect.signature(nt.denoise).parameters
NUMBERS = {
    "span": Sequence[float],
    "switch": bool,
    "integer": int,
    "number": float,
    "widths": float,
    "coils": float,
}


def test_the_keywords_are_the_options_in_their_order_with_their_defaults():
    visible = [(name, each.default) for name, each in PARAMETERS.items()]
    assert visible[1:] == [(name, option.default) for name, option in OPTIONS.items()], (
        "An option needs its line in the signature of denoise, in neurotpst/image/denoise.py."
    )


@pytest.mark.parametrize("option", OPTIONS.values(), ids=OPTIONS)
def test_a_keyword_shows_its_type_and_its_help(option):
    hint = get_type_hints(nt.denoise)[option.name]
    members = (hint,) if get_origin(hint) in (None, Literal) else get_args(hint)
    words = [word for each in members if get_origin(each) is Literal for word in get_args(each)]
    if option.kind in ("image", "level", "mesh", "table", "regions", "address"):
        assert str in members
    else:
        assert words == list(option.words)
        assert option.kind == "word" or NUMBERS[option.kind] in members
    assert option.default is not None or type(None) in members
    shown = " ".join(pydoc.render_doc(nt.denoise).replace("``", "").split())
    assert f"{option.name} : {option.expected}" in shown
    assert option.help[1:] in shown


def test_the_keywords_reach_the_run(monkeypatch):
    monkeypatch.setattr(module, "run", lambda *arguments, **_: arguments)
    img, settings = nt.denoise(img="a.nii", mask_img="b.nii", degree="3")
    assert (img, settings.mask_img, settings.degree, settings.fwhm) == ("a.nii", "b.nii", 3, None)


@pytest.mark.parametrize(("typed", "meant"), [("bootstrap", "n_bootstrap"), ("imgs", "img")])
def test_a_misspelt_keyword_is_bad_input_with_a_suggestion(typed, meant):
    with pytest.raises(nt.InputError, match=f"Did you mean {meant}\\?"):
        nt.denoise("a.nii", **{typed: 100})
