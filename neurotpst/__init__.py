"""Denoise PET and MRI volumes with trivariate penalized splines on tetrahedral meshes.

The names in ``__all__``, `neurotpst.datasets` and `neurotpst.interfaces` are the public
interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neurotpst.errors import ConvergenceError, InputError, NeurotpstError, NeurotpstWarning
from neurotpst.version import __version__

if TYPE_CHECKING:
    from neurotpst.estimate.tpst import TPST
    from neurotpst.image.denoise import denoise
    from neurotpst.image.meshing import mesh_from_mask
    from neurotpst.image.result import DenoiseResult
    from neurotpst.mesh.mesh import Mesh
    from neurotpst.meshers.cloud import mesh_from_points
    from neurotpst.spline.spline import Spline

__all__ = [
    "TPST",
    "ConvergenceError",
    "DenoiseResult",
    "InputError",
    "Mesh",
    "NeurotpstError",
    "NeurotpstWarning",
    "Spline",
    "__version__",
    "denoise",
    "mesh_from_mask",
    "mesh_from_points",
]

# Imported on first use, so that `neurotpst --help` loads no numerical library.
_HOMES = {
    "TPST": "estimate.tpst",
    "DenoiseResult": "image.result",
    "Mesh": "mesh.mesh",
    "Spline": "spline.spline",
    "denoise": "image.denoise",
    "mesh_from_mask": "image.meshing",
    "mesh_from_points": "meshers.cloud",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "interfaces"):
        return import_module(f"neurotpst.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'neurotpst' has no attribute {name!r}")
    return getattr(import_module(f"neurotpst.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
