"""The simulated scans that the networks are trained on."""

import pickle

import numpy as np
import pytest

from neurotpst.arrays import rms
from training.scans.delivery import random_scan
from training.scans.subjects import random_subject, subject_file
from training.stored import make_missing

OBJECT = 9


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    subject_file(folder, OBJECT).parent.mkdir()
    subject_file(folder, OBJECT).write_bytes(pickle.dumps(random_subject((), "object", OBJECT)))
    return folder


@pytest.mark.parametrize("seed", range(8))
def test_both_draws_scatter_alike_about_the_truth(work, seed):
    scan = random_scan(np.random.default_rng(seed), work, OBJECT)
    first, second = (scan.scans - scan.truth)[:, ~np.isnan(scan.scans[0])]
    assert rms(first) == pytest.approx(rms(second), rel=0.15)
    assert abs(first.mean()) < 0.25 * rms(first)
    assert not np.array_equal(first, second)


def test_what_was_made_before_a_stop_is_not_made_again(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.write_bytes(pickle.dumps("kept"))
    make_missing({old: dict, new: list})
    assert [pickle.loads(each.read_bytes()) for each in (old, new)] == ["kept", []]
