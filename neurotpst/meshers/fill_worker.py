"""The program that `neurotpst.meshers.fill` runs in a private folder, to call TetGen.

It reads surface.npz and writes mesh.npz. It imports nothing from the package, to start quickly.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np


def _with_wheel(vertices: Any, faces: Any, switches: str) -> tuple[Any, Any, Any]:
    import tetgen

    nodes, elements, regions, _ = tetgen.TetGen(vertices, faces).tetrahedralize(switches=switches)
    return nodes, elements - elements.min(), regions.ravel()


def _with_iso2mesh(vertices: Any, faces: Any, switches: str) -> tuple[Any, Any, Any]:
    import iso2mesh

    # iso2mesh downloads programs unless ~/iso2mesh-tools exists; if that is empty it uses PATH.
    Path("iso2mesh-tools").mkdir()
    here = str(Path.cwd())
    os.environ.update(HOME=here, USERPROFILE=here, ISO2MESH_TEMP=".", ISO2MESH_SESSION="")
    node, elem, _ = iso2mesh.surf2mesh(vertices, faces + 1, [], [], 1, None, cmdopt=f"-{switches}")
    return node, elem[:, :4] - 1, elem[:, 4]


if __name__ == "__main__":
    mesher, switches = sys.argv[1:]
    surface = np.load("surface.npz")
    fill = _with_iso2mesh if mesher == "iso2mesh" else _with_wheel
    vertices, tetrahedra, regions = fill(surface["vertices"], surface["faces"], switches)
    np.savez("mesh.npz", vertices=vertices, tetrahedra=tetrahedra, regions=regions)
