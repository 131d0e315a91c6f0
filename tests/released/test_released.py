"""What each release offered still exists, and what it stored still opens."""

import json
import pickle
import re
from dataclasses import fields, is_dataclass
from functools import reduce
from inspect import signature

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scans import MASK, image, noisy, saved, series

import neurotpst as nt
from neurotpst.cli import bids, main

pytestmark = [pytest.mark.shared_data, pytest.mark.filterwarnings("ignore")]
# The changelog gives the upgrade step for each.
REMOVED = {"neurotpst-bids --adaptive"}


@pytest.fixture(scope="module")
def releases(shared):
    folders = sorted(path.parent for path in shared.glob("released/*/surface.txt"))
    assert folders
    return folders


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The files, sidecar keys and columns of two runs, spelt as in surface.txt."""
    inputs, lines = tmp_path_factory.mktemp("inputs"), set()
    mask = saved(image(MASK), inputs / "mask.nii")
    for name, values in {"in.nii": noisy(), "series.nii": series()}.items():
        folder = tmp_path_factory.mktemp("outputs")
        result = nt.denoise(
            saved(image(values), inputs / name), mask, n_bootstrap=2, confidence=0.9
        )
        result.save(folder / "out.nii.gz")
        columns = (folder / "out_metrics.tsv").read_text().splitlines()[0].split("\t")
        lines |= {f"file {path.name}" for path in folder.iterdir()}
        lines |= {f"{name} column {column}" for column in columns}
        lines |= {
            f"{name} sidecar {k}" for k in keys(json.loads((folder / "out.json").read_text()))
        }
    return lines


def keys(record):
    for key, value in record.items():
        yield key
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in keys(value))


def flags():
    (commands,) = (each for each in main.build_parser()._actions if each.dest == "command")
    parsers = {f"neurotpst {name}": parser for name, parser in commands.choices.items()}
    parsers["neurotpst-bids"] = bids.build_parser()
    return {f"{name} {f}" for name, each in parsers.items() for f in each._option_string_actions}


def exists_in_python(line):
    if line.startswith("neurotpst."):
        return reduce(lambda owner, name: getattr(owner, name, None), line.split(".")[1:], nt)
    if not (match := re.fullmatch(r"(\w+)([.(])(\w+)\)?", line)):
        return False
    title, mark, name = match.groups()
    homes = (home for home in (nt, nt.datasets, nt.interfaces) if hasattr(home, title))
    owner = getattr(next(homes, None), title, None)
    if owner is None or mark == "(":
        return owner is not None and name in signature(owner).parameters
    if hasattr(owner, "input_spec"):
        return name in owner.input_spec().trait_names() + owner.output_spec().trait_names()
    return hasattr(owner, name) or (is_dataclass(owner) and name in {f.name for f in fields(owner)})


def test_every_released_name_still_exists(releases, written):
    pytest.importorskip("nipype")
    offered = written | flags() | REMOVED
    made_up = ["TPST.gone", "TPST(gone)", "Gone.fit", "Denoise.gone", "neurotpst.gone", "file gone"]
    for release in releases:
        lines = [*(release / "surface.txt").read_text().splitlines(), *made_up]
        assert [
            each for each in lines if not (each in offered or exists_in_python(each))
        ] == made_up


@pytest.mark.parametrize("name", ["soft", "exact", "series"])
def test_a_stored_spline_gives_its_image(releases, tmp_path, name):
    for release in releases:
        output = tmp_path / f"{release.name}.nii"
        assert main.main(["reconstruct", str(release / f"{name}.npz"), "-o", str(output)]) == 0
        expected = np.load(release / "answers.npz")[name]
        assert_allclose(nib.load(output).get_fdata(), expected, atol=1e-6 * abs(expected).max())


def test_a_pickled_model_predicts_as_it_would_if_fitted_today(releases):
    """The points of the stored predictions were not kept, but the model's own data were."""
    for release in releases:
        old = pickle.loads((release / "model.pickle").read_bytes())
        points, values = old._sample.points, old._sample.values
        new = nt.TPST(**old.get_params()).fit(points, values)
        assert_allclose(old.predict(points), new.predict(points), atol=1e-6)
        assert_allclose(old.standard_error(points, 4), new.standard_error(points, 4), atol=1e-6)
