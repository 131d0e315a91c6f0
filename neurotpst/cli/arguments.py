"""Command-line arguments made from the one definition of the options."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from neurotpst.options import FORCE_HELP, OPTIONS


class Parser(argparse.ArgumentParser):
    """A parser in which an option of widths takes the numbers after it, and no more.

    With nargs="+", ``--fwhm 6 scan.nii`` would take the image for a width. So would ``--rician``.
    """

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """As argparse does, after joining each run of widths into one word."""
        flags = [option.flag or "" for option in OPTIONS.values() if option.kind == "widths"]
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            flag = words[-2] if len(words) > 1 else ""
            # argparse takes any start of a flag for the flag.
            follows_width = len(flag) > 2 and any(known.startswith(flag) for known in flags)
            if words[-1:] == [OPTIONS["rician"].flag] and not _is_width(word):
                words += ["1", word]
            elif follows_width and _is_width(word):
                words[-1] += f" {word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)


def _is_width(word: str) -> bool:
    """A number, unless a dataset's folder is called so."""
    try:
        float(word)
    except ValueError:
        return False
    return not any(Path(word).glob("sub-*"))


def add_options(parser: argparse.ArgumentParser, names: Iterable[str] = OPTIONS) -> dict[str, Any]:
    """Add the named options to `parser`, and return their argument groups by title."""
    groups: dict[str, Any] = {}
    for option in (OPTIONS[name] for name in names if OPTIONS[name].flag):
        if option.group not in groups:
            groups[option.group] = parser.add_argument_group(option.group)
        how: dict[str, Any] = {"metavar": option.metavar}
        if option.kind == "switch":
            how = {"action": "store_const", "const": not option.default}
        elif option.kind == "coils":
            how |= {"nargs": "?", "const": True}
        elif option.kind == "span":
            how = {"nargs": 2, "metavar": tuple(str(option.metavar).split())}
        elif option.kind == "regions":
            how |= {"nargs": "+", "action": "extend"}
        elif option.kind == "widths":
            how["metavar"] = "|".join(
                [f"{option.metavar} [{option.metavar} {option.metavar}]", *option.words]
            )
        groups[option.group].add_argument(option.flag, dest=option.name, help=option.help, **how)
    return groups


def add_force(parser: Any) -> None:
    """Add --force to a parser, or to one of its groups."""
    parser.add_argument("--force", action="store_true", help=FORCE_HELP)


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that the user gave, checked, by their names in `Settings`."""
    return {
        name: OPTIONS[name].parse(value)
        for name, value in vars(arguments).items()
        if name in OPTIONS and value is not None
    }
