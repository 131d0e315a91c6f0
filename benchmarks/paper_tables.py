"""The tables of `paper_studies.py`, and the figures that the paper's claims need."""

from collections import defaultdict

import numpy as np
from markdown_rows import print_table

# What tells one setting from another.
FACTORS = [
    "domain",
    "signal",
    "layout",
    "size",
    "block",
    "missing",
    "psnr",
    "mesh",
    "degree",
    "method",
]


def print_tables(study, records):
    """Print a study's tables from its raw records."""
    if records:
        for title, rows in TABLES[study](records):
            print_table(f"{study}: {title}", rows)


def scattered_points(records):
    def row(each):
        return {"Problem": problem(each), "Points": points(each), "PSNR": each["psnr"]}

    yield "MISE", pivot(records, row, lambda each: f"{each['mesh']}, d={each['degree']}")
    spaces = {(each["domain"], each["mesh"], each["degree"], each["dimension"]) for each in records}
    names = "Domain", "Mesh", "d", "Dimension"
    yield "spline spaces", [dict(zip(names, each, strict=True)) for each in sorted(spaces)]
    changes = {
        "More points": "size",
        "Less noise": "psnr",
        "The finer mesh": "mesh",
        "The higher degree": "degree",
    }
    yield "MISE after a change, over MISE before", effects(records, changes)


def missing_points(records):
    def row(each):
        return {"Signal": each["signal"], "Grid": grid(each), "Block": yes_or_no(each["block"])}

    finest = max(each["psnr"] for each in records)
    shown = [each for each in records if (each["psnr"], each["mesh"]) == (finest, "coarse")]
    yield (
        f"MISE by the share missing at random; PSNR {finest}, coarse mesh",
        pivot(shown, row, lambda each: f"{each['missing']:.0%}"),
    )
    rows = effects(records, {"Most missing at random, over none": "missing"})
    for signal in dict.fromkeys(each["signal"] for each in records):
        chosen = [each for each in records if each["signal"] == signal]
        rows += effects(chosen, {f"The block, {signal} signal": "block"})
        # The block takes 12% of the points, so 10% at random is its like.
        alike = [
            each | {"missing": 0}
            for each in chosen
            if (each["block"], each["missing"]) in ((True, 0), (False, 0.1))
        ]
        rows += effects(alike, {f"The block alone over 10% at random, {signal} signal": "block"})
    yield "MISE after a change, over MISE before", rows


def peers(records):
    def row(each):
        where = points(each)
        if each["layout"] == "grid":
            where = f"{grid(each)} less {'a block and ' * each['block']}{each['missing']:.0%}"
        return {"Problem": problem(each), "Points": where, "Dimension": each["dimension"]}

    yield "MISE", pivot(records, row, lambda each: each["method"])


def bootstrap_errors(records):
    rows = [
        {name.capitalize(): each[name] for name in ("noise", "points", "replicates")}
        | {"True SE": each["true"]}
        | {
            f"{name.capitalize()} SE / true": each[name] / each["true"]
            for name in ("mean", "median")
        }
        | {"Mean SE / true at 90% of points": "{:.2f} to {:.2f}".format(*each["pointwise"])}
        for each in records
    ]
    yield "bootstrap SE over the spread of the fits", rows


TABLES = {
    "6.1": scattered_points,
    "6.2": missing_points,
    "6.3": bootstrap_errors,
    "peers": peers,
    "6.4": lambda records: [("distance from the observed image", records)],
}


def pivot(records, row_of, column_of):
    """Rows whose cells hold the replicates' mean MISE ± its standard error."""
    cells = defaultdict(lambda: defaultdict(list))
    for each in records:
        cells[tuple(row_of(each).items())][column_of(each)].append(each["mise"])
    return [
        dict(row) | {name: mean_and_error(errors) for name, errors in cells[row].items()}
        for row in sorted(cells, key=lambda row: row[0])
    ]


def effects(records, changes):
    """For each factor, the ratios of mean MISE at its last level to its first, all else equal."""
    rows = []
    for change, factor in changes.items():
        errors = defaultdict(lambda: defaultdict(list))
        for each in records:
            others = repr([each[name] for name in FACTORS if name != factor])
            errors[others][each[factor]].append(each["mise"])
        ratios = np.array(
            [
                np.mean(levels[max(levels)]) / np.mean(levels[min(levels)])
                for levels in errors.values()
                if len(levels) > 1
            ]
        )
        if len(ratios):
            row = {"Change": change, "Lower in": f"{np.sum(ratios < 1)} of {len(ratios)}"}
            spread = zip(
                ("Least", "Median", "Most"), np.percentile(ratios, [0, 50, 100]), strict=True
            )
            rows.append(row | {name: f"{ratio:.2f}" for name, ratio in spread})
    return rows


def mean_and_error(errors):
    mean, error = np.mean(errors), np.std(errors, ddof=1) / np.sqrt(len(errors))
    places = max(0, 2 - int(np.floor(np.log10(mean))))
    return f"{mean:.{places}f} ± {error:.{places}f}"


def problem(record):
    return f"{record['domain'].capitalize()}, {record['signal']}"


def points(record):
    return f"{record['points']:,} {'random' if record['layout'] == 'random' else 'on a grid'}"


def grid(record):
    return "×".join(map(str, record["size"]))


def yes_or_no(flag):
    return "yes" if flag else "no"
