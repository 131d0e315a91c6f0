"""What is carried beside a series must match its frames."""

import pytest
from cohorts import PET, add, dataset, write_json

from neurotpst.bids.datasets import open_datasets
from neurotpst.bids.finding.images import find_images
from neurotpst.bids.finding.selection import Selection
from neurotpst.bids.participant.frame_facts import frame_facts

BVEC = "0 1\n0 0\n0 0\n"


@pytest.fixture
def raw(tmp_path):
    return dataset(tmp_path / "raw")


@pytest.fixture
def prep(tmp_path):
    return dataset(tmp_path / "prep", "Prep")


def facts_of(suffix, n_frames, root, *derivatives):
    datasets = open_datasets(str(root), [str(path) for path in derivatives])
    (image,) = find_images(datasets, Selection([suffix]))
    return frame_facts(image, n_frames)


def context(types):
    return "".join(f"{line}\n" for line in ["volume_type", *types.split()])


@pytest.mark.parametrize(
    ("acquired", "kept"),
    [
        ("m0scan noRF control label control label", [0, 2, 3, 4, 5]),
        ("label control deltam cbf m0scan", [0, 1, 4]),
        ("deltam m0scan cbf", [0, 1]),
        ("n/a cbf", [1]),
        ("m0scan noRF control label", [0, 1, 2, 3]),
    ],
)
def test_the_context_of_a_series_that_aslprep_shortened(raw, prep, acquired, kept):
    types = acquired.split()
    add(raw, "sub-01_asl").with_name("sub-01_aslcontext.tsv").write_text(context(acquired))
    fields = {"PostLabelingDelay": list(range(len(types))), "SliceTiming": [0] * len(types)}
    add(prep, "sub-01_space-T1w_desc-preproc_asl", fields=fields)
    facts = facts_of("asl", len(kept), raw, prep)
    assert facts.tables == {"aslcontext": context(" ".join(types[i] for i in kept))}
    assert facts.fields == fields | {"PostLabelingDelay": kept}
    assert facts.warnings == []


def test_a_context_that_cannot_be_matched_is_left_out(raw, prep):
    add(raw, "sub-01_asl")
    (raw / "aslcontext.tsv").write_text(context("noRF control label control label"))
    scan = add(prep, "sub-01_desc-preproc_asl")
    for facts in (facts_of("asl", 2, raw, prep), facts_of("asl", 4, raw)):
        assert facts.tables == {}
        assert "aslcontext.tsv has 5 rows" in facts.warnings[0]
    scan.with_name("sub-01_aslcontext.tsv").write_text(context("label control"))
    assert facts_of("asl", 2, raw, prep).tables == {"aslcontext": context("label control")}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_windows_and_r_save_them(raw, encoding):
    add(raw, "sub-01_asl")
    text = '"volume_type"\r\ncontrol \t\r\n"label"\r\n\r\n'
    (raw / "aslcontext.tsv").write_bytes(text.encode(encoding))
    assert facts_of("asl", 2, raw).tables == {"aslcontext": context("control label")}


def test_gradients_are_inherited(raw):
    add(raw, "sub-01_acq-a_dwi")
    texts = {
        "dwi.bval": "0 5",
        "acq-a_dwi.bval": "0\t1000.0 ",
        "acq-b_dwi.bval": "0 7",
        "dwi.bvec": "0 0\n0 0\n0 1\n",
        "sub-01/sub-01_dwi.bvec": BVEC,
    }
    for name, text in texts.items():
        (raw / name).write_text(text)
    facts = facts_of("dwi", 2, raw)
    assert (facts.tables, facts.warnings) == ({"bval": "0 1000.0\n", "bvec": BVEC}, [])


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ({}, "No .bval file"),
        ({"dwi": b"0 1000 1000"}, "holds 3 numbers"),
        ({"dwi": b"0,1000"}, "other than numbers"),
        ({"dwi": b"0 1000\0\0"}, "not text"),
        ({"acq-a_dwi": b"0 1", "run-1_dwi": b"0 2"}, "both apply"),
    ],
)
def test_bad_b_values_are_named_and_left_out(raw, texts, cause):
    add(raw, "sub-01_acq-a_run-1_dwi")
    (raw / "dwi.bvec").write_text(BVEC)
    for stem, text in texts.items():
        (raw / f"{stem}.bval").write_bytes(text)
    facts = facts_of("dwi", 2, raw)
    assert list(facts.tables) == ["bvec"]
    assert cause in facts.warnings[0]


def test_raw_vectors_never_go_beside_a_registered_image(raw, prep):
    add(raw, "sub-01_dwi").with_name("sub-01_dwi.bvec").write_text(BVEC)
    add(prep, "sub-01_space-ACPC_desc-preproc_dwi")
    facts = facts_of("dwi", 2, raw, prep)
    assert facts.tables == {}
    assert "No .bvec file" in facts.warnings[1]


def test_raw_timing_is_not_lent_to_a_pet_with_other_frames(raw, prep):
    timing = {"FrameTimesStart": [0, 60], "FrameDuration": [60, 60]}
    add(raw, "sub-01_pet", fields=PET | timing)
    add(prep, "sub-01_desc-preproc_pet")
    assert facts_of("pet", 2, raw, prep).fields == PET | timing
    write_json(prep / "pet.json", {"FrameDuration": [120]})
    facts = facts_of("pet", 1, raw, prep)
    assert (facts.fields["FrameDuration"], "FrameTimesStart" in facts.fields) == ([120], False)
    assert "FrameTimesStart" in facts.warnings[0]
