import csv
import warnings

import meshio
import numpy as np
import pytest
from mutations import mutate

from neurotpst import InputError, NeurotpstWarning
from neurotpst.points.cloud import Reading, load_cloud, write_cloud

BODY = "0.5,-1.25,3,10.5\n1e-3,2,4.75,\n7,8,-9.5,0.125\n"
CLEAN = "x,y,z,value\n" + BODY
NUMBERS = np.array([[0.5, -1.25, 3, 10.5], [1e-3, 2, 4.75, np.nan], [7, 8, -9.5, 0.125]])
SAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  " + CLEAN.replace(",\n", ",NA\n").replace(",", "  \t ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "quoted commas": "x,y,z,value\n"
    + '"0,5","-1,25",3,"10,5"\n"0,001",2,"4,75",\n7,8,"-9,5",",125"',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no header": BODY,
    "title": "Scan 12, exported 2024\n\n" + CLEAN,
    "title and no header": "Scan 12,,,\n" + BODY,
    "excel's hint": "sep=,\n" + CLEAN,
    "numpy": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "capitals and units": "X (mm),Y_mm,Z [mm],VALUE\n" + BODY,
    "another name": "x,y,z,SUVR\n" + BODY,
    "typeset minus": CLEAN.replace("-", "−"),
    "reordered": "Value,id,z,y,x\n10.5,1,3,-1.25,.5\nNA,2,4.75,2,.001\n.125,3,-9.5,8,7",
    "numbers as names": "x,y,z,60\n" + BODY,
}
REFUSED = [
    (CLEAN + "1,2,3\n", "row 5: it has 3 cells"),
    (CLEAN + "1,2,3,4,5\n", "row 5: it has 5 cells"),
    (CLEAN + "1,2,3,high\n", "row 5: 'high' in column 4"),
    (CLEAN + "1,2,3,1e999\n", "row 5: '1e999'"),
    (CLEAN + "1,2,3,1_0\n", "row 5: '1_0'"),
    (CLEAN + "1,,3,4\n", "row 5: y is missing"),
    (CLEAN + '1,2,3,"4,5"\n', "row 5: '4,5' does not use the decimal mark"),
    (CLEAN + '1,2,3,"4\n5,6,7,8\n', "after row 4"),
    ("1,2,oops,4\n" + BODY, "row 1: 'oops'"),
    ("x;y;z;value\n1;2;3;1.234\n", "row 2: the mark in '1.234'"),
    ("1,5,2,5,3,5,4,5\n", "row 1: it has 8 cells"),
    ("x,y,z,a,b\n1,2,3,4,5\n", "--value"),
    ("x,y,z,x,value\n1,2,3,4,5\n", "2 columns called 'x'"),
    ("a,b,c,d\n1,2,3,4\n", "no columns called 'x'"),
    ("x,y,z,value\n", "no rows of numbers"),
    ("id,x,y,z,value\na,1,2,3,4\nb,1,2,3,4\nTotal,2,4,6,8\n", "row 4: it looks like a summary"),
    ("", "no rows of numbers"),
    (b"PK\x03\x04", "workbook"),
]


def load(folder, content, **reading):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_cloud(path, Reading(**reading))


def numbers(cloud):
    return np.column_stack([cloud.points, cloud.values])


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved_a_table_gives_one_result(tmp_path, name):
    np.testing.assert_array_equal(numbers(load(tmp_path, SAVED[name])), NUMBERS)


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_an_ambiguous_table_names_the_row_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, content)
    assert "table.csv" in str(caught.value)


def test_options_settle_what_is_ambiguous(tmp_path):
    grouped = "x;y;z;value\n1;2;3;1.234\n"
    assert load(tmp_path, grouped, decimal=",").values == [1234]
    assert load(tmp_path, grouped, decimal=".").values == [1.234]
    cloud = load(tmp_path, "a,b,c,d,e\n1,2,3,4,5\n", coordinates=("C", "b", "1"), value="e")
    assert numbers(cloud).tolist() == [[3, 2, 1, 5]]


def test_a_code_page_is_never_guessed_silently(tmp_path):
    content = "x,y,z,value,site\n1,2,3,4,Łódź\n".encode("cp1250")
    with pytest.warns(NeurotpstWarning, match="--encoding"):
        load(tmp_path, content)
    assert load(tmp_path, content, encoding="cp1250").columns[4] == ("site", ["Łódź"])


@pytest.mark.parametrize("suffix", [".ply", ".vtk", ".vtu"])
def test_clouds_from_meshio(tmp_path, suffix):
    path = tmp_path / f"cloud{suffix}"
    cells = {"vertex": np.arange(3, dtype=np.int32)[:, None]}
    meshio.write_points_cells(path, NUMBERS[:, :3], cells, {"uptake": NUMBERS[:, 3].copy()})
    np.testing.assert_array_equal(numbers(load_cloud(path, Reading())), NUMBERS)
    content = path.read_bytes()
    for length in range(0, len(content) // 2, 5):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=path.name):
            load_cloud(path, Reading())


def test_other_columns_are_carried_and_never_become_formulas(tmp_path):
    content = 'x,y,z,value,=name,Fitted,id\n1,2,3,4,=1+1,-2.5,007\n1,2,3,,"@a,""é""",-A1,+b\n'
    write_cloud(tmp_path / "out.csv", load(tmp_path, content), {"fitted": np.array([0.1, np.nan])})
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())) == [
        ["x", "y", "z", "value", "'=name", "input_Fitted", "id", "fitted"],
        ["1.0", "2.0", "3.0", "4.0", "'=1+1", "-2.5", "007", "0.1"],
        ["1.0", "2.0", "3.0", "", '\'@a,"é"', "'-A1", "'+b", ""],
    ]


@pytest.mark.parametrize(("seed", "n_trials"), [(0, 1500)])
def test_fuzzed_tables_are_read_or_refused(tmp_path, seed, n_trials):
    rng = np.random.default_rng(seed)
    samples = [text if isinstance(text, bytes) else text.encode() for text in SAVED.values()]
    n_read = 0
    for _ in range(n_trials):
        try:
            with warnings.catch_warnings(action="ignore", category=NeurotpstWarning):
                cloud = load(tmp_path, mutate(samples[rng.integers(len(samples))], rng))
        except InputError:
            continue
        assert np.isfinite(cloud.points).all()
        assert not np.isinf(cloud.values).any()
        write_cloud(tmp_path / "out.csv", cloud, {"fitted": cloud.values})
        n_read += 1
    assert 0 < n_read < n_trials
