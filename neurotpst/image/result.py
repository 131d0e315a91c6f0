"""What `denoise` returns."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import interval
from neurotpst.files.atomic import StrPath
from neurotpst.files.json_files import as_bytes
from neurotpst.files.ledger import SOFTWARE
from neurotpst.files.privacy import without_folders
from neurotpst.image.inputs import Inputs
from neurotpst.image.regions import Regions
from neurotpst.imagefiles.layout import Layout
from neurotpst.imagefiles.outputs import plan_outputs
from neurotpst.metadata.sidecar import PVC_METHOD
from neurotpst.options import OPTIONS, Settings
from neurotpst.report.metrics import error_metrics, log10_se, metrics_table, tab_separated
from neurotpst.runtime.messages import Messages, progress, warn
from neurotpst.version import __version__
from neurotpst.volume.gather import Estimate

if TYPE_CHECKING:
    from neurotpst.report.page import HTMLReport
    from neurotpst.spline.spline import Spline

# What regional curves need of the input's sidecar: the units, the dose and the origin of time.
_OF_CURVES = (
    *("Units", "InjectedRadioactivity", "InjectedRadioactivityUnits", "BodyWeight", "TaskName"),
    *("TracerName", "TracerRadionuclide", "TimeZero", "ScanStart", "InjectionStart"),
    *("ImageDecayCorrected", "ImageDecayCorrectionTime"),
    *("PVCMethod", "FWHM_x", "FWHM_y", "FWHM_z"),
)


@dataclass(eq=False)
class DenoiseResult:
    """A denoised image, with its uncertainty, its metrics and the record of how it was made.

    Images are float32 NIfTI on the input's grid and header, and are built when first asked for.
    """

    _inputs: Inputs
    _settings: Settings
    _estimate: Estimate
    _regions: Regions | None
    _make_spline: Callable[[], "Spline"]
    _messages: Messages

    def __post_init__(self) -> None:
        # Now, because the caller may change or delete the input before asking.
        self._metric_rows = metric_rows(self._inputs, self._estimate.maps["fit"])

    def __repr__(self) -> str:
        scan = self._inputs.scan
        return f"DenoiseResult({scan.name!r}, shape={scan.layout.shape})"

    @cached_property
    def img(self) -> nib.Nifti1Image:
        """The denoised image."""
        return self._image("image")

    @cached_property
    def se_img(self) -> nib.Nifti1Image | None:
        """The bootstrap's standard error, in the image's units; None without `n_bootstrap`."""
        return self._image("se") if self._settings.n_bootstrap else None

    @cached_property
    def log_se_img(self) -> nib.Nifti1Image | None:
        """log10 of the standard error; None without `n_bootstrap`."""
        return self._image("log10se") if self._settings.n_bootstrap else None

    @cached_property
    def lower_img(self) -> nib.Nifti1Image | None:
        """The lower end of each voxel's confidence interval; None without `confidence`."""
        return self._image("lower") if self._settings.confidence else None

    @cached_property
    def upper_img(self) -> nib.Nifti1Image | None:
        """The upper end of each voxel's confidence interval; None without `confidence`."""
        return self._image("upper") if self._settings.confidence else None

    @cached_property
    def noise_img(self) -> nib.Nifti1Image:
        """The SD of the input's noise in each voxel and frame, in the image's units."""
        return self._image("noise")

    @cached_property
    def suvr_img(self) -> nib.Nifti1Image | None:
        """Each frame over the table's mean for the reference; None without `suvr_region`."""
        return self._image("suvr") if self._settings.suvr_region else None

    @cached_property
    def mask_img(self) -> nib.Nifti1Image:
        """The mask that was used, as uint8 on the input's grid."""
        return self._layout("mask").image(self._inputs.mask, np.uint8)

    @cached_property
    def spline(self) -> "Spline":
        """The fitted spline, in world millimetres, with one response for each frame."""
        return self._make_spline()

    @property
    def metrics(self) -> dict[str, Any]:
        """The columns of the metrics table, as numbers for a volume and lists for a series."""
        rows = self._metric_rows
        if not self._inputs.scan.is_series:
            return dict(rows[0])
        return {column: [row[column] for row in rows] for column in rows[0]}

    @property
    def regions(self) -> dict[str, list[Any]] | None:
        """The columns of the table of regional means, as lists; None without `atlas_img`."""
        return None if self._regions is None else self._regions.table

    @property
    def warnings(self) -> list[str]:
        """What needs the user's attention."""
        return list(self._messages.warnings)

    @property
    def sidecar(self) -> dict[str, Any]:
        """What the JSON sidecar holds, but for its list of files.

        The input's BIDS fields come first, and then the run's record. A number that is not finite
        is None.
        """
        # BIDS's keys start with a capital. Any others may be the record of an earlier run.
        fields = {key: value for key, value in self._inputs.fields.items() if key[:1].isupper()}
        return fields | self._correction | self._record

    @property
    def _correction(self) -> dict[str, Any]:
        """The fields by which PETPrep says that an image is corrected for partial volume."""
        if not (psf := self._estimate.record.get("psf")):
            return {}
        widths = zip("xyz", psf["fwhm_mm"].tolist(), strict=True)
        return {"PVCMethod": PVC_METHOD, **{f"FWHM_{axis}": width for axis, width in widths}}

    @property
    def _of_atlas(self) -> dict[str, Any]:
        atlas = self._inputs.atlas
        return {"atlas_misregistration_mm": atlas.offset_mm} if atlas and atlas.offset_mm else {}

    @property
    def _record(self) -> dict[str, Any]:
        inputs = self._inputs
        stored = self._inputs.scan.layout.stored_grid
        record = {
            "software": SOFTWARE,
            "version": __version__,
            "input": {
                "name": PurePath(inputs.scan.name).name,
                "shape": stored.shape,
                "voxel_size_mm": stored.voxel_size.round(6),
                "n_frames": inputs.n_frames,
            },
            "mask": {"source": inputs.mask_source, "n_voxels": inputs.n_voxels},
            "settings": self._settings.describe(),
            **self._estimate.record,
            **self._of_atlas,
            "metrics": self.metrics,
            "notes": [without_folders(text, self._named) for text in self._messages.notes],
            "warnings": [without_folders(text, self._named) for text in self._messages.warnings],
        }
        return {key: _for_json(value) for key, value in record.items()}

    @cached_property
    def _named(self) -> list[StrPath]:
        """The files that a message may name, as they were given and as they were found."""
        given = (v for name, v in vars(self._settings).items() if OPTIONS[name].is_file(v))
        names = [source for source in given if isinstance(source, str | PurePath)]
        return [*self._inputs.names, *self._inputs.paths, *names]

    def generate_report(self) -> "HTMLReport":
        """A self-contained HTML page about this run. A notebook shows it inline."""
        from neurotpst.image.views import views_of
        from neurotpst.report.run import run_report

        sidecar = self._record
        is_regular = (sidecar["steering"] or {}).get("roughness") == "differences"
        mesh = None if is_regular else self.spline.mesh
        views = views_of(self._inputs, self._estimate, mesh, sidecar)
        return run_report(sidecar, views, self._regions.columns if self._regions else None)

    def save(
        self,
        path: StrPath,
        *,
        report: bool = False,
        spline: StrPath | None = None,
        noise: StrPath | None = None,
        force: bool = False,
    ) -> dict[str, Path]:
        """Write the image to a .nii or .nii.gz `path`, and its companions beside it.

        `report` adds the HTML report, `spline` names a .npz file for the spline, and `noise` a
        NIfTI file for `noise_img`. A file is replaced only if the sidecar shows it to be an earlier
        run's, unchanged, or else with `force`. All files appear whole or not at all. Returns their
        paths by kind: "image", "sidecar", "se"...
        """
        extras: dict[str, Any] = {"report": report, "spline": spline, "noise": noise}
        extras["curves"] = self._inputs.frame_times is not None
        outputs = plan_outputs(path, self._settings, self._inputs.paths, **extras, force=force)
        for other in outputs.foreign:
            warn(f"{other} is not from this run, although its name says so. It was left alone.")
        files = outputs.files
        ledger = outputs.ledger
        with ledger.writing(files.values(), self.sidecar, outputs.stale) as temporary:
            for done, (kind, final) in enumerate(files.items()):
                progress("Writing", done, len(files))
                self._write(kind, temporary[final])
        return files | {"sidecar": ledger.sidecar}

    def _write(self, kind: str, path: Path) -> None:
        if kind == "spline":
            self.spline.to_filename(path)
        elif kind == "report":
            path.write_bytes(bytes(self.generate_report()))
        elif kind == "metrics":
            path.write_bytes(metrics_table(self._metric_rows).encode())
        elif kind in ("regions", "tacs") and self._regions:
            columns = self._regions.table if kind == "regions" else self._regions.curves
            path.write_bytes(tab_separated(columns).encode())
        elif kind == "tacs_sidecar":
            path.write_bytes(as_bytes(self._curves_sidecar()))
        elif kind == "mask":
            self._layout(kind).write(path, [self._inputs.mask], np.uint8)
        else:
            self._layout(kind).write(path, self._volumes(kind))

    def _curves_sidecar(self) -> dict[str, Any]:
        times = self._inputs.frame_times or []
        return {
            "Description": "The best estimate of each region's mean in each frame.",
            "SoftwareName": SOFTWARE,
            "SoftwareVersion": __version__,
            **{key: value for key, value in self._inputs.fields.items() if key in _OF_CURVES},
            **self._correction,
            "FrameTimesStart": [start for start, _ in times],
            "FrameDuration": [round(end - start, 9) for start, end in times],
        }

    def _layout(self, kind: str) -> Layout:
        layout = self._inputs.scan.layout
        if self._settings.psf and kind in ("image", "suvr"):
            return layout.marked_as_corrected()
        return layout.with_frames(None) if kind == "mask" else layout

    def _image(self, kind: str) -> nib.Nifti1Image:
        data = np.empty((*self._inputs.mask.shape, self._inputs.n_frames), np.float32, order="F")
        for frame, volume in enumerate(self._volumes(kind)):
            data[..., frame] = volume
        return self._layout(kind).image(data)

    def _volumes(self, kind: str) -> Iterator[NDArray[np.float32]]:
        mask = self._inputs.mask
        outside = self._settings.outside
        kept = self._inputs.outside() if kind in ("image", "suvr") and outside == "keep" else None
        for frame, values in enumerate(self._rows(kind)):
            volume = np.full(mask.shape, np.nan if outside == "nan" else 0, np.float32)
            if kept is not None:
                volume[~mask] = next(kept)
            volume[mask] = values
            if kind == "suvr" and self._regions and self._regions.reference is not None:
                has_value = mask | (kept is not None)
                volume[has_value] = volume[has_value] / self._regions.reference[frame]
            yield volume

    def _rows(self, kind: str) -> Iterable[Floats]:
        """Each frame's values in the mask."""
        maps = self._estimate.maps
        if kind == "log10se":
            return map(log10_se, maps["se"])
        if kind in ("lower", "upper") and (level := self._settings.confidence):
            return (
                interval(fitted, error, level, self._settings.non_negative)[kind]
                for fitted, error in zip(maps["fit"], maps["error"], strict=True)
            )
        return maps["fit" if kind in ("image", "suvr") else kind]


def metric_rows(inputs: Inputs, fitted: Floats | None = None) -> list[dict[str, Any]]:
    """One row for each frame of the (n_frames, n_mask) `fitted`, or else of the input itself."""
    return [
        {
            "frame": number,
            "compared_with": "input" if frame.reference is None else "reference",
            **error_metrics(
                frame.values if fitted is None else fitted[number],
                frame.values if frame.reference is None else frame.reference,
            ),
        }
        for number, frame in enumerate(inputs.frames())
    ]


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
