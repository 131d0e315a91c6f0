import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from exact_cases import box_mesh, noisy_wave, points_in, read_table, read_tables_mesh, wave

from neurotpst import TPST, InputError, Mesh, NeurotpstWarning
from neurotpst.estimate.refine import refine
from neurotpst.estimate.sample import Sample
from neurotpst.runtime import machine

pytestmark = pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning")

MESH = box_mesh()
POINTS, VALUES = noisy_wave(MESH)
ISLANDS = Mesh([*MESH.vertices, *MESH.vertices + 5], [*MESH.tetrahedra, *MESH.tetrahedra + 27])


def plane(points):
    return points @ [1, -2, 0.5] + 3


def rmse(model, points=POINTS):
    return np.sqrt(np.mean((model.predict(points) - wave(points)) ** 2))


@pytest.mark.shared_data
@pytest.mark.parametrize("setting", range(4))
def test_matches_the_authors_package(shared, setting):
    folder = shared / "reference/ell"
    case = json.loads((folder / "expected.json").read_text())[setting]
    table = read_table(folder / "points.csv")
    model = TPST(read_tables_mesh(folder), case["degree"], case["smoothness"], case["penalty"])
    predicted = model.fit(table[:, :3], table[:, 3]).predict(read_table(folder / "queries.csv"))
    assert abs(predicted - case["predictions"]).max() < 1e-7
    assert model.edf_ == pytest.approx(case["edf"], rel=1e-5)
    assert model.dimension_ == case["dimension"]


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_error_falls_at_order_degree_plus_one(degree):
    errors = []
    for cells in (4, 8):
        box = box_mesh((cells,) * 3, jitter=0)
        mesh = Mesh(box.vertices / cells, box.tetrahedra)
        points = points_in(mesh, 40)
        errors.append(rmse(TPST(mesh, degree, 0, 0).fit(points, wave(points)), points))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
@pytest.mark.parametrize("criterion", ["gcv", "block-cv"])
def test_a_chosen_penalty_is_near_the_best(smoothness, criterion):
    model = TPST(MESH, 4, smoothness, criterion).fit(POINTS, VALUES)
    others = [TPST(MESH, 4, smoothness, p).fit(POINTS, VALUES) for p in np.logspace(-4, 1, 11)]
    assert rmse(model) < 1.25 * min(map(rmse, others))
    assert model.penalty_curve_[model.penalty_curve_[:, 1].argmin(), 0] == model.penalty_


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_units_and_offsets_change_nothing(unit):
    model = TPST(MESH).fit(POINTS, VALUES)
    moved = TPST(Mesh((MESH.vertices + 500) * unit, MESH.tetrahedra))
    moved.fit((POINTS + 500) * unit, VALUES + 1e6)
    assert moved.penalty_ == pytest.approx(model.penalty_ * unit)
    assert np.allclose(moved.predict((POINTS + 500) * unit) - 1e6, model.predict(POINTS))


def test_a_huge_penalty_gives_the_least_squares_plane():
    model = TPST(MESH, penalty=1e300).fit(POINTS, VALUES)
    design = np.column_stack([POINTS, np.ones(len(POINTS))])
    assert np.allclose(
        model.predict(POINTS), design @ np.linalg.lstsq(design, VALUES)[0], atol=1e-3
    )
    assert model.edf_ == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(("signal", "end"), [(wave, "lower"), (plane, "upper")])
def test_a_choice_at_the_end_of_the_range_is_reported(signal, end):
    with pytest.warns(NeurotpstWarning, match=f"{end} end"):
        TPST(MESH, 5, 0).fit(points_in(MESH, 100), signal(points_in(MESH, 100)))


def test_a_constant_comes_back():
    assert np.allclose(TPST(MESH).fit(POINTS, np.full(len(POINTS), 0.1)).predict(POINTS), 0.1)


def test_a_weight_counts_as_repeats_and_responses_are_independent():
    counts = np.arange(len(POINTS)) % 3
    both = np.column_stack([VALUES, plane(POINTS)])
    weighted = TPST(MESH, penalty=0.1).fit(POINTS, both, counts).predict(POINTS)
    repeated = TPST(MESH, penalty=0.1).fit(POINTS.repeat(counts, 0), VALUES.repeat(counts))
    assert np.allclose(weighted, np.column_stack([repeated.predict(POINTS), plane(POINTS)]))


def test_points_outside_are_counted_and_predict_nan():
    with pytest.warns(NeurotpstWarning, match="2 of 1,922 points lie outside"):
        model = TPST(MESH).fit([*POINTS, [9, 9, 9], [-5, 0, 0]], [*VALUES, 1e9, 1e9])
    assert np.allclose(model.predict(POINTS), TPST(MESH).fit(POINTS, VALUES).predict(POINTS))
    assert np.isnan(model.predict([[9, 9, 9]])).all()
    assert np.isnan(model.standard_error([[9, 9, 9]], 2)).all()


@pytest.mark.parametrize("penalty", [0, 1e-3, 1e6])
@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
def test_the_penalty_carries_a_plane_into_empty_tetrahedra(smoothness, penalty, recwarn):
    known = POINTS[POINTS[:, 0] < 0.7]
    model = TPST(MESH, 3, smoothness, penalty).fit(known, plane(known))
    assert np.allclose(model.predict(POINTS), plane(POINTS), atol=1e-3)
    assert any("almost no data" in str(each.message) for each in recwarn) == (smoothness == 0)


def test_a_locked_space_is_reported():
    with pytest.warns(NeurotpstWarning, match="only 1. free parameters on 48 tetrahedra"):
        TPST(MESH, 2, 1, penalty=1).fit(POINTS, VALUES)


def test_a_part_without_data_is_named():
    with pytest.raises(InputError, match=r"tetrahedron 48 \(48 tetrahedra .* holds no data"):
        TPST(ISLANDS).fit(POINTS, VALUES)


@pytest.mark.parametrize("penalty", ["gcv", "block-cv", 0, 1e20])
@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
def test_a_part_with_one_point_is_named_and_level(smoothness, penalty, recwarn):
    model = TPST(ISLANDS, 3, smoothness, penalty).fit([*POINTS, [6, 6, 6]], [*VALUES, 42])
    assert re.search("tetrahedron 48 .* too few points", str(recwarn.pop(NeurotpstWarning).message))
    # At the heaviest penalty, its rounding errors are not small beside a single point.
    assert np.allclose(model.predict(POINTS + 5), 42, rtol=1e-2 if penalty == 1e20 else 1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"degree": 11}, "degree must be .* 1 to 10"),
        ({"degree": 2.5}, "degree must"),
        ({"smoothness": 3}, "below the degree"),
        ({"smoothness": True}, "smoothness must"),
        ({"penalty": -1}, "penalty must"),
        ({"penalty": np.nan}, "penalty must"),
        ({"penalty": "aic"}, "penalty must"),
        ({"mesh": "brain.vtu"}, "mesh must be a Mesh"),
        ({"random_state": -1}, "random_state must"),
        ({"colour": 1}, "no parameter 'colour'"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        TPST(MESH).set_params(**settings).fit(POINTS, VALUES)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((POINTS.T, VALUES), r"shape \(n, 3\)"),
        ((POINTS, VALUES[1:]), "a row for each"),
        ((POINTS, VALUES + 1j), "complex"),
        ((POINTS, np.ma.masked_greater(VALUES, 1)), "not finite"),
        ((POINTS, [np.nan, *VALUES[1:]]), "value in row 0 is not finite"),
        ((POINTS, VALUES, -np.ones(len(POINTS))), "at least 0"),
        ((POINTS, VALUES, np.zeros(len(POINTS))), "Every weight is 0"),
        ((POINTS + 100, VALUES), "same coordinates and units"),
        ((POINTS[::500], VALUES[::500]), "too few points"),
    ],
)
def test_bad_data_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        TPST(MESH).fit(*arguments)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "memory_limit", lambda: 1e8)
    with pytest.raises(InputError, match=r"48 tetrahedra needs about 0.3 GB.*lower degree"):
        TPST(MESH, degree=10).fit(POINTS, VALUES)


def test_scikit_learn_can_clone_search_and_score():
    from sklearn.base import clone, is_regressor
    from sklearn.metrics import r2_score
    from sklearn.model_selection import GridSearchCV, KFold

    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(TPST(MESH), {"penalty": [1e-2, 1e4]}, cv=folds).fit(POINTS, VALUES)
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    assert is_regressor(model)
    assert model.penalty == 1e-2
    assert model.score(POINTS, VALUES) == pytest.approx(r2_score(VALUES, search.predict(POINTS)))
    with pytest.raises(InputError, match="not fitted"):
        clone(model).predict(POINTS)


def test_scikit_learn_is_not_imported():
    script = "import sys; from neurotpst import TPST; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
def test_standard_errors_match_the_spread_in_weak_and_strong_noise(smoothness):
    noise_sd = np.where(POINTS[:, 0] < 1, 0.2, 0.8)
    draws = wave(POINTS) + noise_sd * np.random.default_rng(0).normal(size=(600, len(POINTS)))
    model = TPST(MESH, 4, smoothness, penalty=0.01)
    variance = model.fit(POINTS, draws.T).predict(POINTS).var(axis=1)
    estimated = np.square(model.fit(POINTS, draws[:6].T).standard_error(POINTS)).mean(axis=1)
    for region in (POINTS[:, 0] < 0.8, POINTS[:, 0] > 1.2):
        assert 1 / 1.1 < np.sqrt(estimated[region].mean() / variance[region].mean()) < 1.1


def test_a_seed_fixes_the_standard_errors():
    model = TPST(MESH).fit(POINTS, VALUES)
    first, again, other = (model.standard_error(POINTS[:5], 20, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_the_degree_rises_only_while_it_helps():
    values = POINTS[:, 0] ** 3 + np.random.default_rng(0).normal(0, 0.01, len(POINTS))
    model = TPST(MESH, "auto", 0).fit(POINTS, values)
    assert [trial["degree"] for trial in model.trials_] == [2, 3, 4]
    assert model.spline_.degree == 3


def test_refinement_stops_when_the_held_out_error_does():
    def make_mesh(n_tetrahedra):
        cells = int(np.ceil((n_tetrahedra / 6) ** (1 / 3)))
        box = box_mesh((cells,) * 3, jitter=0)
        return Mesh(box.vertices / cells, box.tetrahedra)

    rng = np.random.default_rng(0)
    points = rng.random((40_000, 3))
    sample = Sample.checked(points, np.sin(5 * points[:, 0]) + rng.normal(0, 0.5, 40_000), None)
    chosen = refine(make_mesh, sample, [1], 0, rng)
    sizes = [trial["n_tetrahedra"] for trial in chosen.trials]
    assert sizes[0] < len(chosen.mesh.tetrahedra) < sizes[-1]
    assert min(trial["error"] for trial in chosen.trials) == pytest.approx(0.25, rel=0.08)


def test_an_automatic_mesh_fits_a_bare_cloud():
    pytest.importorskip("tetgen")
    model = TPST("auto", 2, "soft").fit(POINTS[::2], VALUES[::2])
    assert rmse(model, POINTS[::2]) < 0.1
    assert len(model.spline_.mesh.tetrahedra) in [trial["n_tetrahedra"] for trial in model.trials_]


@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
def test_a_mesh_with_no_interior_face_is_fitted(smoothness):
    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], [[0, 1, 2, 3]])
    points = np.random.default_rng(0).dirichlet(np.ones(4), 300)[:, 1:]
    model = TPST(mesh, 3, smoothness, penalty=0.1).fit(points, points @ [1, 2, 3])
    assert model.predict([[0.1, 0.2, 0.3]]) == pytest.approx(1.4)


def test_the_default_smoothness_follows_a_mesh_that_is_set_later():
    model = TPST(MESH).set_params(mesh="auto")
    assert model.get_params()["smoothness"] is None
    assert model._checked_orders()[1] == "soft"
    assert model.set_params(mesh=MESH).fit(POINTS, VALUES).spline_.smoothness == 1


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_an_automatic_mesh_evens_out_an_axis_in_other_units():
    units, inner = np.array([1, 300, 1]), (POINTS[:50] + POINTS.mean(axis=0)) / 2
    plain, other = (TPST("auto").fit(POINTS[:400] * u, VALUES[:400]) for u in (1, units))
    assert np.abs(other.predict(inner * units) - wave(inner)).mean() < 1.3 * rmse(plain, inner)
    errors = other.standard_error(inner * units), plain.standard_error(inner)
    assert errors[0].mean() == pytest.approx(errors[1].mean(), rel=0.3)
