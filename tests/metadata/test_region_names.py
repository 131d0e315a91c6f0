"""Tables of names, as people save them."""

import pytest

import neurotpst as nt
from neurotpst.metadata.region_names import read_names

NAMES = {8: "Left Cerebellum", 1035: "ctx-lh-insula"}
TSV = "index\tname\n8\tLeft Cerebellum\n1035\tctx-lh-insula\n"
TABLES = {
    "BIDS": TSV.encode(),
    "Excel's Unicode text": TSV.replace("\n", "\r\n").encode("utf-16"),
    "a byte-order mark": TSV.encode("utf-8-sig"),
    "old Mac line ends": TSV.replace("\n", "\r").encode(),
    "semicolons": TSV.replace("\t", ";").encode(),
    "a title and empty rows": f"My atlas\n\n{TSV}\t\n\n".encode(),
    "pandas": b"\tindex\tname\n0\t8.0\tLeft Cerebellum\n1\t1035.0\tctx-lh-insula\n2\t9.0\tn/a\n",
    "R": b'"Name","Index","color"\n"Left Cerebellum",8,"#f00"\n"ctx-lh-insula",1035,"#0f0"\n',
    "colours first": b"color\tindex\tname\n#f00\t8\tLeft Cerebellum\n#0f0\t1035\tctx-lh-insula\n",
    "label as the name": TSV.replace("name", "label").encode(),
    "no header": b"8\tLeft Cerebellum\tLC\n1035\tctx-lh-insula\tI\n",
    "PetSurfer": b"8  Left Cerebellum  230 148 34 0 2\n1035  ctx-lh-insula  255 192 32 0 -1\n",
    "ITK-SNAP": b'''# IDX -R- -G- -B- -A-- VIS MSH LABEL
   8   255    0    0    1  1  1    "Left Cerebellum"
1035     0  255    0  0.5  1  0    "ctx-lh-insula"''',
    "AAL": b"8 Left Cerebellum 9001\r\n1035 ctx-lh-insula 3001\r\n",
    "a row number": b"index,label,name\n0,8,Left Cerebellum\n1,1035,ctx-lh-insula\n",
    "FreeSurfer": b"""#$Id: FreeSurferColorLUT.txt
#No. Label Name:          R   G   B   A

8   Left Cerebellum       230 148 34  0
# Below is the cortex
1035\tctx-lh-insula\t\t255 192 32 0  # new
""",
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_every_form_gives_the_same_names(tmp_path, content):
    (tmp_path / "names").write_bytes(content)
    assert read_names(tmp_path / "names") == NAMES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no region"),
        ("Insula\nCerebellum\n", "names no region"),
        ("1 255 0 0\n2 0 255 0\n", "no name after"),
        (TSV + "8\tPons\n", "both Left Cerebellum and Pons"),
        (TSV + "8.5\tPons\n", "not a region's number"),
        (TSV.replace("\t", " "), "more cells"),
    ],
)
def test_what_is_no_table_of_names_is_refused(tmp_path, text, cause):
    (tmp_path / "names").write_text(text)
    with pytest.raises(nt.InputError, match=cause):
        read_names(tmp_path / "names")


@pytest.mark.parametrize("tail", ["", " 10 20 30 0", " 10 20 30 0 -1"])
def test_a_number_that_tells_names_apart_stays(tmp_path, tail):
    (tmp_path / "names").write_text(f"1 Area 17{tail}\n2 Area 18{tail}\n")
    assert read_names(tmp_path / "names") == {1: "Area 17", 2: "Area 18"}


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["Région", "Régions", "\x1b[32mµ\x1b[0m", "Größe §±½ Ã"])
def test_a_name_survives_each_encoding(tmp_path, encoding, name):
    (tmp_path / "names").write_text(f"index\tname\n1\t{name}\n", encoding)
    assert read_names(tmp_path / "names") == {1: name}


@pytest.mark.parametrize("labels", [(1, 2), (1001, 1002)])
def test_the_atlas_tells_a_row_number_from_an_index(tmp_path, labels):
    (tmp_path / "names").write_text("index,label,name\n1,1001,A\n2,1002,B\n")
    assert read_names(tmp_path / "names", labels) == dict(zip(labels, "AB", strict=True))
