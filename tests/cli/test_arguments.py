"""Options that take one width or three, wherever they stand."""

import numpy as np
import pytest

from neurotpst import InputError
from neurotpst.cli import bids, main
from neurotpst.cli.arguments import given_options
from neurotpst.options import OPTIONS

WIDTHS = [option for option in OPTIONS.values() if option.kind == "widths"]


@pytest.mark.parametrize("option", WIDTHS, ids=lambda option: option.name)
@pytest.mark.parametrize("widths", [["6"], ["4", "4.5", "6e0"]])
def test_widths_before_the_positionals(option, widths, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "2024" / "sub-01").mkdir(parents=True)
    plain = main.build_parser().parse_args(["denoise", option.flag, *widths, "a.nii", "-o", "b"])
    app = bids.build_parser().parse_args([option.flag[:-1], *widths, "2024", "out", "participant"])
    assert (plain.image, app.bids_dir) == ("a.nii", "2024")
    for arguments in (plain, app):
        assert np.all(np.equal(given_options(arguments)[option.name], np.array(widths, float)))


@pytest.mark.parametrize("option", WIDTHS, ids=lambda option: option.name)
@pytest.mark.parametrize("widths", [["4", "5"], ["4", "5", "6", "7"], ["-1", "2", "3"]])
def test_other_widths_are_refused_by_name(option, widths):
    arguments = bids.build_parser().parse_args([option.flag, *widths, "in", "out", "group"])
    with pytest.raises(InputError, match=f"{option.flag} must be one number or three"):
        given_options(arguments)
