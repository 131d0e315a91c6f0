"""An invocation that a released descriptor accepted is still accepted."""

from pathlib import Path

from cohorts import ROOT, app, read_json

from neurotpst.cli.arguments import given_options
from neurotpst.cli.bids import build_parser

INPUTS = {each["id"]: each for each in read_json(ROOT / "boutiques.json")["inputs"]}


def test_every_released_key_is_an_input():
    assert set(Path(__file__).with_name("boutiques_keys.txt").read_text().split()) <= INPUTS.keys()


def test_both_keys_of_the_adaptation_mean_what_they_say(capsys):
    adapts, does_not = (INPUTS[key]["command-line-flag"] for key in ("adaptive", "no_adaptive"))
    for flag, options in ((adapts, {}), (does_not, {"adaptive": False})):
        assert (
            given_options(build_parser().parse_args(["in", "out", "participant", flag])) == options
        )
    assert app("in", "out", "participant", adapts, does_not) == 2
    assert "contradict" in capsys.readouterr().err
