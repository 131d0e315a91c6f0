"""Work is planned for the memory that is its own: it fits, is tiled, or is refused at once."""

import operator
import subprocess
import sys

import numpy as np
import pytest
from volumes import ball, image, noise, waves

import neurotpst as nt
from neurotpst.bids.participant.processes import in_processes
from neurotpst.runtime import machine

MASK = ball(44)
NOISY = waves(44) + 0.2 * noise(MASK.shape)


def test_a_matrix_that_would_not_fit_is_solved_in_tiles():
    whole = nt.denoise(image(NOISY), image(MASK), penalty=1.0)
    with machine.memory_share(3.4e8):
        tiled = nt.denoise(image(NOISY), image(MASK), penalty=1.0)
    assert any("tiles" in note for note in tiled.sidecar["notes"])
    np.testing.assert_allclose(tiled.img.get_fdata(), whole.img.get_fdata(), atol=0.01)


def test_what_tiles_cannot_help_is_refused_with_the_way_out():
    with machine.memory_share(3e8), pytest.raises(nt.InputError, match=r"smaller mask.*at once"):
        nt.denoise(image(NOISY), image(MASK))


def test_processes_share_the_machine():
    limits = [limit for _, limit in in_processes(operator.call, [machine.memory_limit] * 2, 2)]
    assert 0.4 * machine.machine_memory() < min(limits)
    assert sum(limits) < machine.machine_memory()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(("gigabytes", "status"), [(1.2, 2), (2.5, 0)])
def test_under_a_real_cap_a_run_ends_or_never_starts(tmp_path, gigabytes, status):
    volume = 100 + np.tile(waves(40), (4, 4, 4)) + 0.02 * noise((160,) * 3)
    image(volume, np.eye(4)).to_filename(source := tmp_path / "in.nii")
    capped = ["bash", "-c", f'ulimit -v {gigabytes * 1e6:.0f} && exec "$@"', "-", sys.executable]
    command = ["-m", "neurotpst", "denoise", source, "-o", tmp_path / "out.nii", "--n-jobs", "2"]
    ended = subprocess.run([*capped, *command], capture_output=True, text=True, check=False)
    assert ended.returncode == status, ended.stderr
    assert (tmp_path / "out.nii").exists() != ("GB of memory" in ended.stderr)
