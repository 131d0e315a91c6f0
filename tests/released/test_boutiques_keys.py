"""An invocation that a released descriptor accepted is still accepted."""

from pathlib import Path

from cohorts import ROOT, read_json

from neurotpst.cli.arguments import given_options
from neurotpst.cli.bids import build_parser

INPUTS = {each["id"]: each for each in read_json(ROOT / "boutiques.json")["inputs"]}


def test_every_released_key_is_an_input_but_one_that_the_changelog_removes():
    released = set(Path(__file__).with_name("boutiques_keys.txt").read_text().split())
    assert released - INPUTS.keys() == {"adaptive"}
    assert '`"adaptive"`' in (ROOT / "CHANGELOG.md").read_text()


def test_the_key_that_is_left_turns_the_adaptation_off():
    flag = INPUTS["no_adaptive"]["command-line-flag"]
    arguments = build_parser().parse_args(["in", "out", "participant", flag])
    assert given_options(arguments) == {"adaptive": False}
