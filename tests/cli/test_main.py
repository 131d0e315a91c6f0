import json
import os
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scans import MASK, image, noisy, saved, series

import neurotpst as nt
from neurotpst.cli.main import exit_status, main
from neurotpst.runtime import log, messages

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals, limits or a terminal")
DENOISE = ["denoise", "pet.nii", "-o", "out.nii", "--mask", "mask.nii", "--fwhm", "6"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(image(noisy(), dtype=np.int16), "pet.nii")
    saved(image(MASK), "mask.nii")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def command(arguments, before="", after=""):
    """The command in a process of its own, with Python statements `before` and `after` it."""
    lines = ["import sys", before, "from neurotpst.cli.main import main"]
    lines += ["try: sys.exit(main())", f"finally: {after or 'pass'}"]
    return subprocess.run(
        [sys.executable, "-c", "\n".join(lines), *arguments], capture_output=True, text=True
    )


def test_help_imports_no_numerical_library():
    done = command(["denoise", "--help"], after="print(*sys.modules)")
    assert "FWHM in millimetres" in " ".join(done.stdout.split())
    assert not {"numpy", "scipy", "numba", "nibabel", "rich"} & set(done.stdout.split())


def test_a_plain_run_imports_nothing_heavy_and_says_what_it_did(folder):
    done = command(DENOISE, after="print(*sys.modules)")
    closing, modules = done.stdout.splitlines()
    assert closing.startswith("Wrote out.nii (with out_metrics.tsv, out.json)")
    assert "mm FWHM" in closing
    heavy = {"nilearn", "sklearn", "matplotlib", "pandas", "skimage", "jinja2", "rich"}
    assert not heavy & set(modules.split())
    expected = nt.denoise("pet.nii", "mask.nii", fwhm=6).img.get_fdata()
    assert np.array_equal(nib.load("out.nii").get_fdata(), expected)


def test_options_reach_the_sidecar_and_quiet_is_quiet(folder, capsys):
    options = "--noise-fwhm 0 0 3 --no-adaptive --penalty 2 --seed 7 --n-jobs -1 -q"
    assert main([*DENOISE[:4], *options.split(), "--report", "--save-spline", "fit.npz"]) == 0
    settings = json.loads((folder / "out.json").read_text())["settings"]
    assert (settings["noise_fwhm"], settings["random_state"]) == ([0, 0, 3], 7)
    assert {"out_mask.nii", "out_report.html", "fit.npz"} < set(contents(folder))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.nii -o out.nii", "absent.nii does not exist"),
        ("pet.nii -o out.nii --fwhm -3", "--fwhm must be"),
        ("pet.nii -o out.png", "ends in .nii"),
        ("pet.nii -o ./pet.nii", "overwrite the input"),
        ("pet.nii -o mask.nii --mask mask.nii", "overwrite the input"),
        ("pet.nii -o out.nii --save-spline fit", ".npz"),
        ("absent.nii -o nowhere/out.nii", "no folder nowhere"),
        ("\x1b[2J.nii -o out.nii", r"\x1b[2J.nii"),
    ],
)
def test_bad_input_ends_with_status_2_and_writes_nothing(folder, capsys, arguments, cause):
    before = contents(folder)
    assert main(["denoise", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (nt.ConvergenceError("It did not converge."), 1, "did not converge"),
        (MemoryError(), 1, "Out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_other_failures_have_their_own_status(capsys, error, status, words):
    def work():
        raise error

    assert exit_status(work, quiet=True) == status
    assert words in capsys.readouterr().err


@posix_only
def test_a_huge_claim_is_refused_under_a_memory_cap(folder):
    raw = bytearray((folder / "pet.nii").read_bytes()[:400])
    raw[42:48] = np.full(3, 20000, "<i2").tobytes()
    (folder / "pet.nii").write_bytes(raw)
    done = command(DENOISE, "import resource as r; r.setrlimit(r.RLIMIT_AS, (8 << 30, 8 << 30))")
    assert (done.returncode, "too large" in done.stderr) == (2, True)


@posix_only
@pytest.mark.parametrize(
    ("trouble", "status"),
    [
        ("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (5000, 5000))", 1),
        ("SIGTERM", 143),
        ("SIGKILL", -9),
    ],
    ids=["full disk", "terminated", "killed"],
)
def test_earlier_results_survive(folder, trouble, status):
    assert main([*DENOISE, "--outside", "keep"]) == 0
    before = contents(folder)
    if trouble.startswith("SIG"):
        stop = f"os.kill(os.getpid(), {int(getattr(signal, trouble))})"
        trouble = f"import os; os.fsync = lambda _: {stop}"
    done = command(DENOISE, trouble)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert contents(folder) == before
    assert status == -9 or len(list(folder.iterdir())) == len(before)


def test_metrics_go_frame_by_frame(capsys):
    saved(image(series(2) + 2), "a.nii")
    saved(image(series(2)), "b.nii")
    for mask, count in (([], MASK.size), (["--mask", "mask.nii"], MASK.sum())):
        assert main(["metrics", "a.nii", "b.nii", *mask]) == 0
        header, *rows = (line.split("\t") for line in capsys.readouterr().out.splitlines())
        table = dict(zip(header, zip(*rows, strict=True), strict=True))
        assert (table["rmse"], table["n_voxels"]) == (("2", "2"), (str(count),) * 2)


def chatter():
    messages.progress("Fitting [bold]", 1, 4)
    messages.note("A note.")
    messages.warn("A doubt.")


def test_a_log_hears_of_progress_only_in_a_long_run(capsys, monkeypatch):
    exit_status(chatter, quiet=False)
    assert capsys.readouterr().err == "A note.\nwarning: A doubt.\n"
    monkeypatch.setattr(log, "_SECONDS_BEFORE_PROGRESS", 0)
    exit_status(chatter, quiet=False)
    assert "The current step is fitting [bold], with 1 of 4 done.\n" in capsys.readouterr().err
    exit_status(chatter, quiet=True)
    assert capsys.readouterr().err == "warning: A doubt.\n"


@posix_only
def test_a_terminal_shows_a_bar(monkeypatch):
    screen, terminal = os.openpty()
    with os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setattr(sys, "stderr", stream)
        exit_status(chatter, quiet=False)
        shown = b""
        while b"A doubt." not in shown:
            shown += os.read(screen, 10_000)
    os.close(screen)
    assert b"Fitting [bold]" in shown
    assert b"25%" in shown
