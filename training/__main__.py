"""Train both networks from random weights, and put them in this checkout.

Run again after a stop, it goes on from what is in the work folder.
"""

import argparse
import sys
from pathlib import Path

from neurotpst.errors import InputError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    add = parser.add_argument
    add("anatomy", type=Path, help="a folder with the files that training/anatomy.tsv lists")
    add("work", type=Path, help="a folder for scans and checkpoints")
    add("--scale", type=float, default=1, help="the share of the usual scans and steps to take")
    return parser.parse_args()


if __name__ == "__main__":
    given = _arguments()
    # Imported here, so that the processes that simulate scans do without PyTorch.
    from training.recipe import train

    try:
        train(given.anatomy, given.work, Path(__file__).parents[1], given.scale)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
