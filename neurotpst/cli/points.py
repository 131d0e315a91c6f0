"""``neurotpst points``: fit a table of scattered observations."""

import argparse
from pathlib import Path
from typing import Any

from neurotpst.cli.arguments import add_force, add_options, given_options
from neurotpst.cli.display import closing_line
from neurotpst.options import Settings
from neurotpst.runtime.limits import MAX_DEGREE

# The options shared with denoise. Where its help speaks of images, this command has its own.
_SHARED = {
    "mesh": "A tetrahedral mesh, in the table's coordinates. By default one is made.",
    "n_tetrahedra": None,
    "degree": "Polynomial degree in each tetrahedron (default: 3, plus --smoothness if that is a "
    "number).",
    "smoothness": None,
    "penalty": None,
    "n_bootstrap": "Add a column of standard errors from this many wild-bootstrap draws.",
    "confidence": "Add the columns lower and upper at this level, such as 0.95.",
    "random_state": None,
    "n_jobs": None,
}


def add_parser(subparsers: Any) -> None:
    """Add the command and its options."""
    parser = subparsers.add_parser(
        "points",
        help="Fit a spline to a point cloud.",
        description="Fit a spline to values at scattered points. Writes the table with its fitted "
        "values, and the metrics beside it.",
    )
    parser.add_argument(
        "table", type=Path, metavar="TABLE", help="x, y, z and a value: text, PLY or VTK."
    )
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="FITTED.csv", help="A .csv or .tsv."
    )
    parser.add_argument(
        "--predict", type=Path, metavar="TABLE", help="Predict here too, into FITTED_predicted.csv."
    )
    parser.add_argument("--save-spline", type=Path, metavar="FILE", help="Store the fit as .npz.")
    add_force(parser)
    reading = parser.add_argument_group("reading the tables")
    reading.add_argument(
        "--columns",
        nargs=3,
        default=("x", "y", "z"),
        metavar=("X", "Y", "Z"),
        help="The columns of the coordinates, by name or by number from 1 (default: x y z).",
    )
    reading.add_argument("--value", metavar="COLUMN", help="The column of the values.")
    reading.add_argument(
        "--decimal", choices=(".", ","), metavar=".|,", help="The decimal mark, if it is ambiguous."
    )
    reading.add_argument("--encoding", metavar="NAME", help="The code page, such as cp1250.")
    add_options(parser, _SHARED)["noise"].add_argument(
        "--interval",
        choices=("mean", "new"),
        help="What lower and upper are to hold: the true function ('mean', the default) or a new "
        "observation. Without --confidence, the level is 0.95.",
    )
    for action in parser._actions:
        action.help = _SHARED.get(action.dest) or action.help


def run(arguments: argparse.Namespace) -> None:
    """Fit the table and write the outputs."""
    from neurotpst.points.cloud import Reading
    from neurotpst.points.fit import Interval
    from neurotpst.points.run import Files, fit_table
    from neurotpst.runtime.compiled import threads

    given = given_options(arguments)
    # On an irregular mesh, exact smoothness leaves a lower degree almost no freedom.
    order = given.get("smoothness")
    given.setdefault("degree", min(3 + order, MAX_DEGREE) if isinstance(order, int) else 3)
    level = given.pop("confidence", None)
    interval = None
    if level or arguments.interval:
        interval = Interval(level or 0.95, new=arguments.interval == "new")
    settings = Settings(**given)
    files = Files(arguments.table, arguments.output, arguments.predict, arguments.save_spline)
    columns = tuple(arguments.columns)
    reading = Reading(columns, arguments.value, arguments.decimal, arguments.encoding)
    with threads(settings.n_jobs):
        metrics = fit_table(files, reading, settings, interval, arguments.force)
    if not arguments.quiet:
        closing_line(
            f"Fitted {metrics['n_observed']:,} points on {metrics['n_tetrahedra']:,} tetrahedra: "
            f"RMSE {metrics['rmse']:.4g}, edf {metrics['edf']:.1f}\n"
            f"Wrote {', '.join(map(str, files.outputs))}"
        )
