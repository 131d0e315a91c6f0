"""The descriptor against the options, and against Boutiques itself."""

import shlex
import subprocess
import sys

from cohorts import ENVIRONMENT, ROOT, read_json, write_json

from container.descriptor import descriptor
from neurotpst.cli.arguments import given_options
from neurotpst.cli.bids import build_parser
from neurotpst.options import OF_ONE_IMAGE, OPTIONS

DESCRIPTOR = ROOT / "boutiques.json"


def test_it_is_up_to_date_and_has_every_option():
    assert read_json(DESCRIPTOR) == descriptor(), "python container/descriptor.py > boutiques.json"
    offered = {name for name, option in OPTIONS.items() if option.flag} - set(OF_ONE_IMAGE)
    assert offered <= {each["id"].removeprefix("no_") for each in descriptor()["inputs"]}


def test_a_switch_that_is_true_does_what_its_name_says():
    flags = [each for each in descriptor()["inputs"] if each["type"] == "Flag"]
    assert "no_adaptive" in [each["id"] for each in flags]
    assert all(each["command-line-flag"] == "--" + each["id"].replace("_", "-") for each in flags)


def test_the_app_understands_the_command_that_bosh_makes(tmp_path):
    options = {"fwhm": 6, "noise_fwhm": [4, 4, 5], "random_state": 3, "suvr_region": ["8", "a b"]}
    invocation = {"bids_dir": "/my data", "output_dir": "/out", "analysis_level": "participant"}
    invocation["no_adaptive"] = True
    path = write_json(tmp_path / "run.json", invocation | options | {"modality": ["pet", "T1w"]})
    command = ["bosh", "exec", "simulate", DESCRIPTOR, "-i", path]
    environment = ENVIRONMENT | {"HOME": str(tmp_path)}
    said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    program, *words = shlex.split(said.stdout.strip().splitlines()[-1])
    arguments = build_parser().parse_args(words)
    assert (program, arguments.bids_dir) == ("neurotpst-bids", "/my data")
    assert arguments.modality == ["pet", "T1w"]
    parsed = {"adaptive": False, "noise_fwhm": (4, 4, 5), "suvr_region": ("8", "a b")}
    assert given_options(arguments) == options | parsed


def test_help_loads_no_numerical_library():
    code = "import sys, neurotpst.cli.bids as app; app.build_parser(); exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
