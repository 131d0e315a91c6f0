"""Nipype interfaces: `Denoise`, `MeshFromMask` and `Metrics`. They need the ``nipype`` extra."""

import hashlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from neurotpst.errors import InputError
from neurotpst.files.ledger import ledger_beside
from neurotpst.options import FILES, FORCE_HELP, OPTIONS, Option, Settings
from neurotpst.runtime.extras import require
from neurotpst.version import __version__

__all__ = ["Denoise", "MeshFromMask", "Metrics"]

_base = require("nipype.interfaces.base", "nipype", "neurotpst.interfaces")
_traits = _base.traits
_files = require("nipype.utils.filemanip", "nipype", "neurotpst.interfaces")

# The inputs whose names differ from the options'.
_RENAMED = {"mesh": "mesh_file", "n_jobs": "num_threads"}
# For each kind of file that a run saves, its output and what it is.
_SAVED = {
    "image": ("out_file", "The denoised image."),
    "sidecar": ("sidecar_file", "The JSON record of the run."),
    "metrics": ("metrics_file", "The table of metrics."),
    "se": ("se_file", "The standard error, with n_bootstrap."),
    "log10se": ("log_se_file", "log10 of the standard error, with n_bootstrap."),
    "lower": ("lower_file", "The interval's lower end, with confidence."),
    "upper": ("upper_file", "The interval's upper end, with confidence."),
    "mask": ("mask_file", "The mask, if it was 'auto' or 'mni152'."),
    "regions": ("regions_file", "The table of regional means, with atlas_file."),
    "tacs": ("tacs_file", "The regions' curves, if the sidecar has the frames' times."),
    "tacs_sidecar": ("tacs_sidecar_file", "The curves' units, times and injected dose."),
    "suvr": ("suvr_file", "The SUVR image, with suvr_region."),
    "report": ("report_file", "The HTML report, with report."),
    "noise": ("noise_file", "The noise's SD in each voxel, with save_noise."),
    "spline": ("spline_file", "The fitted spline, with save_spline."),
}
_METRICS = ("rmse", "mae", "psnr", "mrae")


class _Setting(_traits.TraitType):  # type: ignore[misc,name-defined]
    """A trait that is checked as its option is everywhere else."""

    def __init__(self, option: Option, **metadata: Any) -> None:
        self._option = option
        super().__init__(option.default, desc=option.help, **metadata)

    def info(self) -> str:
        return self._option.metavar or "a boolean"

    def validate(self, _spec: Any, _name: str, value: Any) -> Any:
        try:
            return self._option.parse(value)
        except InputError as error:
            raise _traits.TraitError(str(error)) from None


class _InputFile(_base.File):  # type: ignore[misc,name-defined]
    """A file by its absolute path, since a node runs in a folder of its own.

    Nipype's `resolve` would also follow links, and a link into a DataLad annex loses its name so.
    """

    def validate(self, spec: Any, name: str, value: Any, **how: Any) -> str:
        return str(Path(super().validate(spec, name, value, **how)).absolute())


class _Level(_Setting):
    """A number, or a file that is held as the other input files are."""

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        parsed = super().validate(spec, name, value)
        return _file("").validate(spec, name, parsed) if self._option.is_file(parsed) else parsed


def _input_name(name: str) -> str:
    return _RENAMED.get(name, re.sub("_img$", "_file", name))


def _trait(option: Option) -> Any:
    if option.kind == "level":
        return _Level(option)
    if option.kind not in FILES:
        return _Setting(option, nohash=option.name in ("n_jobs", "scheduler"))
    if option.words:
        return _traits.Either(_traits.Enum(*option.words), _file(option.help), desc=option.help)
    return _file(option.help)


def _file(description: str, **metadata: Any) -> Any:
    return _InputFile(exists=True, desc=description, **metadata)


def _name(description: str, **metadata: Any) -> Any:
    return _base.File(hash_files=False, desc=description, **metadata)


def _spec(title: str, parent: Any, **traits: Any) -> Any:
    """A class of traits. `title` must be its name in this module, for pickle to find it."""
    return type(parent)(title, (parent,), {"__module__": __name__, **traits})


def _given(inputs: Any) -> dict[str, Any]:
    """The settings among the inputs, by their names in `Settings`."""
    defined = inputs.get_traitsfree()
    return {name: defined[_input_name(name)] for name in OPTIONS if _input_name(name) in defined}


def _stem(path: str) -> str:
    return Path(path.removesuffix(".gz")).stem


class _HashedWithSidecars(_base.BaseInterfaceInputSpec):  # type: ignore[misc,name-defined]
    """The files beside the image and the atlas shape the outputs, so they count for the cache."""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        from neurotpst.metadata.region_names import NAME_TABLES
        from neurotpst.metadata.sidecar import files_beside

        described, key = super().get_hashval(hash_method)
        # A MapNode hashes all its images at once.
        images = _files.ensure_list(self.in_file) if self.in_file else []
        groups = [files_beside(Path(image)) for image in images]
        for atlas in _files.ensure_list(self.atlas_file) if self.atlas_file else []:
            groups += filter(None, [files_beside(Path(atlas), NAME_TABLES)])
        beside = [[(path.suffix, _files.hash_infile(path)) for path in group] for group in groups]
        key = hashlib.md5(f"{key}{beside}".encode(), usedforsecurity=False).hexdigest()
        return [*described, ("files_beside", beside)], key


_DenoiseInputs = _spec(
    "_DenoiseInputs",
    _HashedWithSidecars,
    in_file=_file("The volume or series to denoise.", mandatory=True),
    out_file=_name("The output's name (default: the input's, with _tpst.nii.gz)."),
    report=_traits.Bool(desc="Also write the HTML report."),
    save_spline=_traits.Bool(desc="Also write the fitted spline."),
    save_noise=_traits.Bool(desc="Also write the noise's SD in each voxel."),
    force=_traits.Bool(desc=FORCE_HELP, nohash=True),
    # Nipype budgets one core for a node, unless this says otherwise.
    num_threads=_Setting(
        replace(
            OPTIONS["n_jobs"], default=1, bounds=(1, OPTIONS["n_jobs"].bounds[1]), help="Threads."
        ),
        usedefault=True,
        nohash=True,
    ),
    **{_input_name(n): _trait(o) for n, o in OPTIONS.items() if o.flag and n != "n_jobs"},
)
_DenoiseOutputs = _spec(
    "_DenoiseOutputs",
    _base.TraitedSpec,
    **{name: _base.File(exists=True, desc=text) for name, text in _SAVED.values()},
)
_MeshInputs = _spec(
    "_MeshInputs",
    _base.BaseInterfaceInputSpec,
    mask_file=_file("The mask to mesh.", mandatory=True),
    out_file=_name("The mesh's name (default: the mask's, with _mesh.vtu)."),
    force=_traits.Bool(desc=FORCE_HELP, nohash=True),
    # "auto" refines while a fit improves, and here there is no fit.
    n_tetrahedra=_trait(
        replace(OPTIONS["n_tetrahedra"], words=(), metavar="N", help="About how many tetrahedra.")
    ),
    **{name: _trait(OPTIONS[name]) for name in ("cell_size", "mesher")},
)
_MeshOutputs = _spec(
    "_MeshOutputs",
    _base.TraitedSpec,
    out_file=_base.File(exists=True, desc="The mesh, in world millimetres."),
    n_tetrahedra=_traits.Int(desc="How many tetrahedra it has."),
)
_MetricsInputs = _spec(
    "_MetricsInputs",
    _base.BaseInterfaceInputSpec,
    in_file=_file("The image to judge.", mandatory=True),
    reference_file=_file("The image taken as the truth.", mandatory=True),
    mask_file=_trait(replace(OPTIONS["mask_img"], help="The voxels that count (default: all).")),
    force=_traits.Bool(desc=FORCE_HELP, nohash=True),
)
_MetricsOutputs = _spec(
    "_MetricsOutputs",
    _base.TraitedSpec,
    out_file=_base.File(exists=True, desc="The table, with one row for each frame."),
    **{
        name: _base.OutputMultiObject(_traits.Float, desc=f"{name.upper()}; a list for a series.")
        for name in _METRICS
    },
)


class _Interface(_base.SimpleInterface):  # type: ignore[misc,name-defined]
    _version = __version__


class Denoise(_Interface):
    """Denoise a volume or a series, as `neurotpst.denoise` does.

    Every setting of that function is an input, with ``_file`` in the place of ``_img``.
    """

    input_spec = _DenoiseInputs
    output_spec = _DenoiseOutputs

    def _run_interface(self, runtime: Any) -> Any:
        from neurotpst.image.run import run
        from neurotpst.imagefiles.outputs import plan_outputs

        inputs = self.inputs
        settings = Settings(**_given(self.inputs))
        image = Path(runtime.cwd, inputs.out_file or f"{_stem(inputs.in_file)}_tpst.nii.gz")
        spline = image.with_name(f"{_stem(image.name)}_spline.npz") if inputs.save_spline else None
        noise = image.with_name(f"{_stem(image.name)}_noise.nii.gz") if inputs.save_noise else None
        extras: dict[str, Any] = {"report": bool(inputs.report), "spline": spline, "noise": noise}
        extras["force"] = bool(inputs.force)
        plan_outputs(image, settings, [inputs.in_file], **extras)
        files = run(inputs.in_file, settings).save(image, **extras)
        self._results.update({_SAVED[kind][0]: str(path) for kind, path in files.items()})
        return runtime


class MeshFromMask(_Interface):
    """Mesh a mask, as `neurotpst.mesh_from_mask` does, for the ``mesh_file`` of `Denoise`."""

    input_spec = _MeshInputs
    output_spec = _MeshOutputs

    def _run_interface(self, runtime: Any) -> Any:
        from neurotpst.image.meshing import mesh_from_mask
        from neurotpst.mesh.files import check_mesh_output, write_mesh
        from neurotpst.runtime.compiled import threads

        inputs = self.inputs
        path = Path(runtime.cwd, inputs.out_file or f"{_stem(inputs.mask_file)}_mesh.vtu")
        check_mesh_output(path)
        ledger = ledger_beside(path)
        ledger.claim([path], [inputs.mask_file], bool(inputs.force))
        with threads(1):
            mesh = mesh_from_mask(**_given(inputs))
        with ledger.writing([path]) as temporary:
            write_mesh(mesh, temporary[path])
        self._results.update(out_file=str(path), n_tetrahedra=len(mesh.tetrahedra))
        return runtime


class Metrics(_Interface):
    """RMSE, MAE, PSNR and MRAE of an image against a reference."""

    input_spec = _MetricsInputs
    output_spec = _MetricsOutputs

    def _run_interface(self, runtime: Any) -> Any:
        from neurotpst.image.inputs import load_inputs
        from neurotpst.image.result import metric_rows
        from neurotpst.report.metrics import metrics_table

        given = _given(self.inputs)
        path = Path(runtime.cwd, f"{_stem(self.inputs.in_file)}_vs_reference.tsv")
        ledger = ledger_beside(path)
        ledger.claim([path], force=bool(self.inputs.force))
        loaded = load_inputs(self.inputs.in_file, Settings(**given), find_mask="mask_img" in given)
        rows = metric_rows(loaded)
        with ledger.writing([path]) as temporary:
            temporary[path].write_bytes(metrics_table(rows).encode())
        self._results.update({name: [row[name] for row in rows] for name in _METRICS})
        self._results["out_file"] = str(path)
        return runtime
