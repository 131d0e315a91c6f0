import csv

import nibabel as nib
import numpy as np
import pytest

import neurotpst as nt
from neurotpst.cli.main import main
from neurotpst.datasets import horseshoe
from neurotpst.mesh.files import read_mesh, write_mesh

CUBE = nt.mesh_from_mask(nib.Nifti1Image(np.ones((9, 9, 9), "u1"), np.eye(4)), cell_size=8)
POINTS = np.random.default_rng(0).uniform(0, 8, (600, 3))


def plane(points):
    return 1 + points @ [2, -1, 0.5]


def save(path, points, values):
    table = np.column_stack([points, values])
    np.savetxt(path, table, delimiter=",", header="x,y,z,value", comments="")


def columns(path, delimiter=","):
    names, *rows = csv.reader(path.read_text().splitlines(), delimiter=delimiter)
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def floats(cells):
    return np.array([float(cell or "nan") for cell in cells])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mesh(CUBE, "cube.vtu")
    save(tmp_path / "in.csv", POINTS, plane(POINTS))
    return tmp_path


def points_command(options):
    return main(["points", "in.csv", *options.split()])


def test_missing_values_and_other_points_are_predicted(folder, capsys):
    save(folder / "in.csv", POINTS, np.where(POINTS[:, 0] > 7, np.nan, plane(POINTS)))
    (folder / "at.txt").write_text("Site;Z;Y;X\na;1,5;2;3\nb;99;2;3\n")
    options = "-o out.csv --mesh cube.vtu --predict at.txt --save-spline fit.npz --smoothness 1"
    assert points_command(options) == 0
    np.testing.assert_allclose(
        floats(columns(folder / "out.csv")["fitted"]), plane(POINTS), 0, 1e-6
    )
    predicted = columns(folder / "out_predicted.csv")
    np.testing.assert_allclose(floats(predicted["fitted"]), [5.75, np.nan])
    assert predicted["Site"] == ("a", "b")
    assert "1 of the 2 points in at.txt lie outside" in capsys.readouterr().err
    metrics = columns(folder / "out_metrics.tsv", "\t")
    assert metrics["n_missing"] == (str((POINTS[:, 0] > 7).sum()),)
    assert nt.Spline.from_filename("fit.npz").degree == 4


def test_standard_errors_of_a_stiff_fit_are_those_of_linear_regression(folder):
    save(folder / "in.csv", POINTS, plane(POINTS) + np.random.default_rng(1).normal(size=600))
    options = "-o out.tsv --mesh cube.vtu --penalty 1e9 --bootstrap 400 --confidence 0.95"
    assert points_command(options) == 0
    out = {name: floats(cells) for name, cells in columns(folder / "out.tsv", "\t").items()}
    basis, _ = np.linalg.qr(np.column_stack([np.ones(600), POINTS]))
    np.testing.assert_allclose(out["se"], np.linalg.norm(basis, axis=1), rtol=0.25)
    # The interval is worked out exactly, and owes nothing to the draws.
    exact = np.sqrt(np.sum(out["residual"] ** 2) / 596) * np.linalg.norm(basis, axis=1)
    np.testing.assert_allclose(out["upper"] - out["lower"], 2 * 1.964 * exact, rtol=0.01)


@pytest.mark.slow
def test_the_number_of_tetrahedra_can_be_chosen(folder):
    assert points_command("-o out.csv --n-tetrahedra auto --degree 2") == 0
    np.testing.assert_allclose(floats(columns(folder / "out.csv")["residual"]), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o ./in.csv", "overwrite"),
        ("-o out.csv --mesh cube.vtu --save-spline cube.vtu", "overwrite"),
        ("-o out.csv --predict out_predicted.csv", "overwrite"),
        ("-o nowhere/out.csv", "no folder"),
        ("-o out.xlsx", "must end in"),
        ("-o out.csv --mesh cube.vtu --n-tetrahedra 50", "only one"),
        ("-o out.csv --degree 2 --smoothness 2", "--degree"),
        ("-o out.csv --confidence 95", "confidence must be"),
        ("-o out.csv --mesh absent.vtu", "absent.vtu"),
        ("-o out.csv --value x", "twice"),
    ],
)
def test_bad_input_leaves_nothing_behind(folder, capsys, options, message):
    (folder / "out_predicted.csv").write_text("1,2,3\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert points_command(options) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.shared_data
@pytest.mark.slow
def test_a_bare_horseshoe_is_fitted_nearly_as_well_as_on_the_papers_mesh(folder, shared):
    domain, papers = horseshoe(), read_mesh(shared / "data/meshes/horseshoe_504")
    points, targets = domain.sample(20_000, 0), domain.sample(5000, 1)
    targets = targets[papers.locate(targets).tetrahedra >= 0]
    signal = domain.signal(points)
    values = signal + np.random.default_rng(0).normal(0, signal.max() / 10**0.5, len(points))
    save(folder / "in.csv", points, values)
    assert points_command("-o out.csv --save-spline fit.npz") == 0
    with pytest.warns(nt.NeurotpstWarning, match="outside"):
        reference = nt.TPST(papers).fit(points, values).spline_
    spline = nt.Spline.from_filename("fit.npz")
    errors = [np.mean((fit(targets) - domain.signal(targets)) ** 2) for fit in (spline, reference)]
    assert errors[0] < 2 * errors[1]


def test_another_programs_metrics_are_not_overwritten(tmp_path, capsys):
    (theirs := tmp_path / "out_metrics.tsv").write_text("score\n1\n")
    assert main(["points", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv")]) == 2
    assert "overwritten" in capsys.readouterr().err
    assert theirs.read_text() == "score\n1\n"


def smooth(points):
    return np.sin(points[:, 0] / 3) + np.cos(points[:, 2] / 4)


def predicted(folder, rows, units):
    """The error and the coverage at fresh points, from these `rows` of a cloud in these `units`."""
    rng = np.random.default_rng(1)
    values, targets = smooth(POINTS) + 0.2 * rng.normal(size=600), rng.uniform(1, 7, (300, 3))
    save(folder / "in.csv", (POINTS * units)[rows], values[rows])
    save(folder / "new.csv", targets * units, smooth(targets))
    assert points_command("-o out.csv --predict new.csv --interval mean --save-spline f.npz") == 0
    table = {name: floats(cells) for name, cells in columns(folder / "out_predicted.csv").items()}
    stored = nt.Spline.from_filename("f.npz")(targets * units)
    np.testing.assert_allclose(stored, table["fitted"], atol=1e-6)
    is_held = (table["lower"] < table["value"]) & (table["value"] < table["upper"])
    return np.sqrt(np.mean((table["fitted"] - table["value"]) ** 2)), is_held.mean()


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize(
    ("rows", "units"),
    [
        (np.r_[:600], [1, 1, 1000]),
        (np.r_[:600], [0.1, 1, 1]),
        (np.r_[:600, :600], 1),
        (np.r_[:600, :200], 1),
    ],
    ids=["micrometres", "centimetres", "all twice", "some twice"],
)
def test_neither_an_axiss_unit_nor_a_copied_row_matters(folder, rows, units):
    error, coverage = predicted(folder, rows, np.array(units))
    assert error < 1.2 * predicted(folder, np.r_[:600], 1)[0]
    assert coverage > 0.9
