"""Filling a closed surface with tetrahedra.

TetGen runs in a process and a folder of its own: it can abort or hang, it writes files where it
runs, and iso2mesh's temporary files have fixed names.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from neurotpst.arrays import Ints
from neurotpst.errors import InputError
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.surface import Surface
from neurotpst.runtime.extras import require

WORKER = Path(__file__).with_name("fill_worker.py")
LEAST_PATIENCE_SECONDS = 120.0


class FillError(InputError):
    """TetGen failed on one surface. It may yet succeed on a simpler one."""


def check_installed(mesher: str) -> None:
    """Say what to install, before any work is done."""
    if mesher != "iso2mesh":
        require("tetgen", "mesh", "Meshing by a surface")
        return
    require("iso2mesh", "mesh", "The iso2mesh mesher")
    if shutil.which("tetgen") is None:
        raise InputError(
            "The iso2mesh mesher needs the program tetgen, which is not on PATH, and nothing is "
            "downloaded for you. Install it (apt install tetgen, or conda install -c conda-forge "
            "tetgen), or choose the surface mesher, which needs no program."
        )


def fill(surface: Surface, mesher: str, max_volume: float, n_expected: float) -> tuple[Mesh, Ints]:
    """Fill `surface`, cavities too; also return the (T,) enclosed region of each tetrahedron."""
    # Y keeps the surface as it is, q bounds the shape, a the volume, and A numbers the regions.
    switches = f"pYq1.3/15a{max_volume:.12f}AQ"
    with tempfile.TemporaryDirectory(prefix="neurotpst-") as name:
        folder = Path(name)
        np.savez(folder / "surface.npz", vertices=surface.vertices, faces=surface.faces)
        patience = LEAST_PATIENCE_SECONDS * (1 + (n_expected + len(surface.faces)) / 100_000)
        _run([sys.executable, "-P", str(WORKER), mesher, switches], folder, patience)
        with np.load(folder / "mesh.npz") as made:
            try:
                return Mesh(made["vertices"], made["tetrahedra"]), made["regions"].astype(int)
            except InputError as error:
                raise FillError(f"TetGen made a mesh that cannot be used ({error})") from error


def _run(command: list[str], folder: Path, patience: float) -> None:
    with subprocess.Popen(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            _, complaint = process.communicate(timeout=patience)
        except subprocess.TimeoutExpired:
            raise FillError(f"TetGen did not finish in {patience:.0f} s") from None
        finally:
            if process.poll() is None:
                _kill(process)
    if process.returncode or not (folder / "mesh.npz").exists():
        last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise FillError(f"TetGen stopped with status {process.returncode} ({last_line})")


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End the worker, and the program that iso2mesh started from it."""
    if hasattr(os, "killpg"):
        os.killpg(process.pid, signal.SIGKILL)
    else:
        process.kill()
