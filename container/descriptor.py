"""The Boutiques descriptor of the BIDS App, made from its parser and the options.

To renew it: ``python container/descriptor.py > boutiques.json``.
"""

import argparse
import json
from typing import Any

from neurotpst.cli.bids import OWN_FILES, build_parser
from neurotpst.options import FILES, OF_ONE_IMAGE, OPTIONS, RIVALS, Option
from neurotpst.version import __version__

_BY_AXIS = "_by_axis"
_FILES = ("bids_dir", "bids_filter_file", "derivatives")


def descriptor() -> dict[str, Any]:
    """The descriptor, ready for JSON."""
    parser = build_parser()
    inputs = [_input(action) for action in parser._actions if action.default != argparse.SUPPRESS]
    inputs = [form for each in inputs for form in _forms(each)]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "groups": [
            {
                "id": "_or_".join(names),
                "name": what,
                "members": [e["id"] for e in inputs if e["id"].removesuffix(_BY_AXIS) in names],
                "mutually-exclusive": True,
            }
            for names, what in RIVALS
            if not set(names) & set(OF_ONE_IMAGE)
        ],
        "output-files": [
            {"id": "derivative", "name": "The derivative dataset", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": 1, "description": "Some images failed. The others were denoised."},
            {"code": 2, "description": "Bad input. Nothing was denoised."},
        ],
        "tags": {"domain": ["neuroinformatics", "pet", "mri"], "application-type": "bids"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((flag for flag in action.option_strings if flag.startswith("--")), None)
    # A Flag that is true is passed, so one that turns something off is named as the flag is.
    name = f"no_{action.dest}" if action.const is False else action.dest
    entry: dict[str, Any] = {
        "id": name,
        "name": flag or action.dest,
        "description": action.help,
        "value-key": f"[{name.upper()}]",
        "optional": flag is not None,
        "type": "File" if action.dest in _FILES else "String",
    }
    if flag:
        entry["command-line-flag"] = flag
    if action.nargs == "+":
        entry["list"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    if action.nargs == 0:
        return entry | {"type": "Flag"}
    if action.type is int:
        return entry | {"type": "Number", "integer": True, "minimum": 1}
    return entry | (_typed(OPTIONS[action.dest]) if action.dest in OPTIONS else {})


def _forms(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """Invocations give `fwhm` as a plain number, so its three widths need an input of their own."""
    if entry["id"] != "fwhm" or "list" not in entry:
        return [entry]
    name = f"fwhm{_BY_AXIS}"
    return [
        {key: value for key, value in entry.items() if key not in ("list", "max-list-entries")},
        entry | {"id": name, "value-key": f"[{name.upper()}]", "min-list-entries": 3},
    ]


def _typed(option: Option) -> dict[str, Any]:
    """Boutiques has no unions, so what takes words as well as numbers or files stays a String."""
    if option.kind == "word":
        return {"value-choices": list(option.words)}
    # Boutiques mounts a File, as labels need. A word passes as one too.
    is_own = option.name in OWN_FILES and option.name != "labels_img"
    if option.words or option.kind in ("address", "regions", "level") or is_own:
        return {}
    if option.kind in FILES:
        return {"type": "File"}
    low, high = option.bounds
    number = {
        "type": "Number",
        "integer": option.kind == "integer",
        "minimum": low,
        "maximum": high,
    }
    if option.kind == "span":
        return number | {"list": True, "min-list-entries": 2, "max-list-entries": 2}
    return number | ({"list": True, "max-list-entries": 3} if option.kind == "widths" else {})


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
