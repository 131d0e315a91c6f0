"""`TPST.interval`, and what `TPST` does with a cloud when no choice is made."""

import pickle

import numpy as np
import pytest
from scipy import stats

import neurotpst as nt
from neurotpst.cli.main import main

DOMAIN = nt.datasets.horseshoe()
MESH, POINTS, FRESH = DOMAIN.mesh(), DOMAIN.sample(5000, 20), DOMAIN.sample(3000, 21)
VALUES = np.random.default_rng(0).normal(DOMAIN.signal(POINTS))


def rmse(model):
    return np.sqrt(np.nanmean((model.predict(FRESH) - DOMAIN.signal(FRESH)) ** 2))


@pytest.mark.parametrize("slope", [0, 0.4])
def test_intervals_hold_their_share(slope):
    def sd(points):
        return 1 + slope * (points[:, 0] - 1.25)

    rng, truth, held = np.random.default_rng(1), DOMAIN.signal(FRESH), []
    for _ in range(8):
        model = nt.TPST(MESH).fit(POINTS, rng.normal(DOMAIN.signal(POINTS), sd(POINTS)))
        new = rng.normal(truth, sd(FRESH))
        (low, high), (lower, upper) = model.interval(FRESH), model.interval(FRESH, new=True)
        is_held, is_right = (lower < new) & (new < upper), FRESH[:, 0] > 1.25
        held.append(
            [
                np.mean((low < truth) & (truth < high)),
                *(is_held[s].mean() for s in (is_right, ~is_right)),
            ]
        )
    assert np.mean(held, axis=0) == pytest.approx([0.945] * 3, abs=0.025)


def test_a_plane_gets_the_textbook_intervals():
    """One tetrahedron of degree 1 is a linear regression."""
    corners, rng = np.vstack([np.zeros(3), np.eye(3)]), np.random.default_rng(0)
    design, targets = rng.dirichlet(np.ones(4), 60), rng.dirichlet(np.ones(4), 5)
    values = rng.normal(design[:, 1])
    model = nt.TPST(nt.Mesh(corners, [[0, 1, 2, 3]]), 1, 0, penalty=1).fit(design @ corners, values)
    variance = np.linalg.lstsq(design, values)[1][0] / (60 - 4)
    assert model.residual_variance_ == pytest.approx(variance)
    leverage = np.sum(targets @ np.linalg.inv(design.T @ design) * targets, axis=1)
    for new in (False, True):
        lower, upper = model.interval(targets @ corners, 0.9, new=new)
        expected = stats.t.ppf(0.95, 56) * np.sqrt(variance * (leverage + new))
        np.testing.assert_allclose((upper - lower) / 2, expected, rtol=0.02)


def test_intervals_have_the_shape_of_a_prediction_and_follow_no_scale_of_weights():
    both, targets = np.c_[VALUES, 2 * VALUES], [[1, 0.5, 0], [1, 0, 0]]
    model = pickle.loads(pickle.dumps(nt.TPST(MESH, penalty=0.1).fit(POINTS, both)))
    lower, upper = model.interval(targets, new=True)
    assert np.isnan(lower[1]).all()
    assert upper[0, 1] == pytest.approx(2 * upper[0, 0])
    assert model.residual_variance_ == pytest.approx([1, 4], rel=0.06)
    weighted = nt.TPST(MESH, penalty=10).fit(POINTS, both, np.full(len(POINTS), 100))
    np.testing.assert_allclose(weighted.interval(targets, new=True), (lower, upper), rtol=1e-5)
    with pytest.raises(nt.InputError, match="level must lie between 0 and 1"):
        model.interval(targets, 95)


def test_the_command_says_which_interval_it_gives(tmp_path):
    table, output = tmp_path / "table.csv", tmp_path / "fitted.csv"
    np.savetxt(table, np.c_[POINTS, VALUES], delimiter=",")
    for name, rows, style in (
        ("vertices", MESH.vertices, "%.17g"),
        ("tetrahedra", MESH.tetrahedra, "%d"),
    ):
        np.savetxt(tmp_path / f"{name}.csv", rows, style, ",")
    command = ["points", str(table), "-o", str(output), "--mesh", str(tmp_path / "vertices.csv")]
    for options, held in (
        (["--interval", "new"], VALUES),
        (["--confidence", "0.95"], DOMAIN.signal(POINTS)),
    ):
        assert main([*command, *options]) == 0
        found = np.genfromtxt(output, delimiter=",", names=True)
        assert 0.9 < np.mean((found["lower"] < held) & (held < found["upper"])) < 0.99
    assert np.median(found["upper"] - found["lower"]) < 1


def test_only_a_mesh_of_ones_own_is_exactly_smooth_by_default():
    assert [nt.TPST(mesh)._checked_orders()[1] for mesh in (MESH, "auto")] == [1, "soft"]


@pytest.mark.slow
def test_with_no_choice_made_a_cloud_is_fitted_nearly_as_on_its_true_mesh():
    pytest.importorskip("tetgen")
    model = nt.TPST("auto").fit(POINTS, VALUES)
    assert rmse(model) < 4 / 3 * rmse(nt.TPST(MESH).fit(POINTS, VALUES))
    assert np.isnan(model.predict(FRESH)).mean() < 0.01


@pytest.mark.slow
def test_a_space_that_has_collapsed_is_kept_with_a_warning():
    pytest.importorskip("tetgen")
    with pytest.warns(nt.NeurotpstWarning, match="free parameters"):
        model = nt.TPST("auto", smoothness=1).fit(POINTS, VALUES)
    assert model.spline_.smoothness == 1
