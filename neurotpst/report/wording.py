"""A run's sidecar in words."""

from collections.abc import Iterator
from itertools import chain, groupby
from typing import Any

CITATION = (
    "Li X, Yu S, Wang Y, Wang G, Wang L, Lai M-J. Nonparametric Regression for 3D Point Cloud "
    "Learning."
)
_CRITERIA = {
    "gcv": "generalised cross-validation",
    "block-cv": "block cross-validation",
    "cp": "Mallows' Cp",
}
_MASKS = {
    "auto": "an automatic foreground mask",
    "mni152": "the MNI152 brain mask",
    "labels": "a labelled region",
}


def amount_of_smoothing(sidecar: dict[str, Any]) -> str:
    """Completes "The image was smoothed ..."."""
    if sidecar["settings"]["fwhm"] == 0:
        return "not at all, as --fwhm 0 asks"
    if is_joint(sidecar):
        return f"jointly in space and time, as {_components(sidecar['series'])}"
    by_frames = "frame by frame, " if "series" in sidecar else ""
    if widths := sidecar.get("fwhm_by_axis_mm"):
        return f"{by_frames}as much as by a Gaussian of {_by_axis(widths)} mm FWHM"
    if width := span(sidecar.get("equivalent_fwhm_mm"), ".1f"):
        return f"{by_frames}as much as by a Gaussian of {width} mm FWHM"
    return f"{by_frames}with the penalty {span(sidecar.get('penalty')) or 'unset'}"


def is_joint(sidecar: dict[str, Any]) -> bool:
    """Whether the frames of a series were fitted together."""
    return bool(sidecar.get("series", {}).get("fit") == "joint")


def _by_axis(widths: list[float]) -> str:
    return " × ".join(f"{width:.3g}" for width in widths)


def _components(series: dict[str, Any]) -> str:
    count = series["n_components"]
    others = [f"{n} {kind}" for kind in ("faint", "local") if (n := series[f"n_{kind}_components"])]
    return f"{count} component{'s' * (count > 1)}" + f" (and {', '.join(others)})" * bool(others)


def criterion_name(curve: dict[str, Any]) -> str:
    """The criterion of a sidecar's `penalty_curve`, spelt out."""
    return str(_CRITERIA.get(curve["criterion"], curve["criterion"]))


def span(value: Any, style: str = ".3g") -> str:
    """A number, or the range of a series' numbers; empty if there is none."""
    if not (numbers := by_frame(value)):
        return ""
    return " to ".join(dict.fromkeys(format(n, style) for n in (min(numbers), max(numbers))))


def methods(sidecar: dict[str, Any]) -> str:
    """A paragraph for the methods section of a paper."""
    settings = sidecar["settings"]
    if settings["fwhm"] == 0:
        bound = " Negative values were raised to zero at the expense of their neighbours."
        opening = "Images were not smoothed." + bound * bool(settings["non_negative"])
        return " ".join([opening, *_on_the_series(sidecar), *_on_partial_volume(sidecar)])
    continuity = f"of smoothness C{settings['smoothness']}"
    if (sidecar["steering"] or {}).get("roughness") == "differences":
        continuity = "continuous, with a penalty on its second differences between voxels"
    elif settings["smoothness"] == "soft":
        continuity = "continuous, with a penalty on jumps of its gradient"
    mask = _MASKS.get(sidecar["mask"]["source"], "a supplied mask")
    n_tetrahedra = sidecar["mesh"]["n_tetrahedra"]
    opening = (
        f"Images were denoised with neurotpst {sidecar['version']}, which fits a trivariate "
        "penalized spline on a tetrahedral mesh (Li et al.). The spline was of degree "
        f"{settings['degree']} and {continuity}, on {n_tetrahedra:,} tetrahedra covering {mask} "
        f"of {sidecar['mask']['n_voxels']:,} voxels."
    )
    topics = [_on_the_series, _on_the_penalty, _on_the_options, _on_partial_volume]
    topics += [_on_the_errors, _on_the_regions]
    return " ".join(chain([opening], *(on(sidecar) for on in topics)))


def _on_the_series(sidecar: dict[str, Any]) -> Iterator[str]:
    if window := sidecar["settings"]["window"]:
        yield (
            f"The frames from {window[0]:g} to {window[1]:g} s were first averaged, each weighted "
            "by its time in that window."
        )
    if is_joint(sidecar):
        yield (
            f"The {sidecar['input']['n_frames']} frames were scaled to be equally noisy and fitted "
            f"jointly, as {_components(sidecar['series'])}: principal time courses, each times a "
            "spline. The residual was searched for places with time courses of their own. No "
            "kinetic model was assumed."
        )


def _on_the_penalty(sidecar: dict[str, Any]) -> Iterator[str]:
    settings = sidecar["settings"]
    curves = by_frame(sidecar.get("penalty_curve"))
    if is_joint(sidecar):
        curves = [component["penalty_curve"] for component in sidecar["series"]["components"]]
    criteria = dict.fromkeys(criterion_name(curve) for curve in curves if curve)
    if isinstance(settings["fwhm"], list):
        yield (
            "The roughness penalty was set to correlate white noise along each voxel axis as a "
            f"Gaussian filter of {_by_axis(settings['fwhm'])} mm FWHM does."
        )
        return
    if settings["fwhm"] is not None:
        yield (
            "The roughness penalty was set to remove as much white noise as a Gaussian filter of "
            f"{settings['fwhm']:g} mm FWHM."
        )
        return
    if isinstance(settings["penalty"], float):
        yield f"The roughness penalty was fixed at {settings['penalty']:g}."
    elif steering := sidecar["steering"]:
        yield (
            f"A trained network (weights version {steering['weights_version']}) set the local "
            "strength and direction of the roughness penalty, and gave no voxel's value."
        )
        if settings["penalty"] == "block-cv":
            yield f"The overall strength was then adjusted by {_CRITERIA['block-cv']}."
    else:
        for_each = "for each component" if is_joint(sidecar) else "for each frame"
        scope = "once for all frames" if settings["shared_penalty"] else for_each
        scope = f" {scope}" if sidecar["input"]["n_frames"] > 1 else ""
        by = f"by {' or '.join(criteria)}" if criteria else "from the data"
        yield f"The roughness penalty was chosen{scope} {by}."
    if is_joint(sidecar):
        widths = [component["equivalent_fwhm_mm"] for component in sidecar["series"]["components"]]
        width = span(widths, ".1f")
        yield f"The components were smoothed as much as by Gaussians of {width} mm FWHM."
    elif width := span(sidecar.get("equivalent_fwhm_mm"), ".1f"):
        yield f"The fit removed as much white noise as a Gaussian filter of {width} mm FWHM."


def _on_the_options(sidecar: dict[str, Any]) -> Iterator[str]:
    settings = sidecar["settings"]
    if sizes := sidecar.get("fitted_voxel_size_mm"):
        yield (
            f"The image was fitted on voxels of {_by_axis(sizes)} mm, which suited its resolution, "
            "and was interpolated back to its own."
        )
    if any(guide["share_explained"] for guide in by_frame(sidecar.get("guide"))):
        yield (
            "A co-registered anatomical image entered as covariates in a partially linear model: "
            "functions of its intensity, blurred to the image's estimated resolution, were "
            "weighted region by region by their fit to the data, and the spline was fitted to the "
            "remainder."
        )
    if (strength := settings["strength"]) != 1:
        yield f"The image was smoothed as if its noise were {strength:g} times as large."
    if settings["labels_img"] and "psf" not in sidecar:
        yield "Each region of a segmentation was smoothed apart from the others."
    if settings["non_negative"]:
        yield "The fit was constrained to be non-negative, and to keep its mean."
    if coils := settings["rician"]:
        yield (
            "The floor of the magnitude signal was then removed by the method of moments, for "
            f"{coils:g} effective coil{'s' * (coils != 1)}."
        )


def _on_partial_volume(sidecar: dict[str, Any]) -> Iterator[str]:
    if psf := sidecar.get("psf"):
        widths = psf["fwhm_mm"] if len(set(psf["fwhm_mm"])) > 1 else psf["fwhm_mm"][:1]
        found = ", as estimated from the tissues' edges" * (psf["source"] == "estimated")
        yield (
            "Partial volume was corrected by a geometric transfer matrix (Rousset et al. 1998) "
            "with a penalty between neighbouring regions, and voxel by voxel after Thomas et al. "
            f"(2011), for a Gaussian blur of {_by_axis(widths)} mm FWHM{found}."
        )
        if distance := psf["misregistration_mm"]:
            yield f"The segmentation was first moved rigidly into register, by {distance:.1f} mm."


def _on_the_errors(sidecar: dict[str, Any]) -> Iterator[str]:
    """The noise's source is as it was recorded, since an image can overrule what it is told."""
    settings = sidecar["settings"]
    sources = {model["source"] for model in by_frame(sidecar["noise_model"])}
    if "replicate" in sources:
        yield "The noise was measured from a second, independent measurement."
    elif "frames" in sources:
        yield "The noise was measured from the differences between the frames."
    elif (sd := settings["noise_sd"]) is not None:
        level = f"{sd:g}" if isinstance(sd, float) else "that of a given map"
        yield f"The noise's standard deviation was taken to be {level}."
    elif sources == {"given"}:
        yield "The noise's level was estimated from the data."
    else:
        yield "The noise was estimated from the data."
    if sources == {"given"} and (widths := settings["noise_fwhm"]):
        size = " × ".join(f"{w:g}" for w in (widths if len(set(widths)) > 1 else widths[:1]))
        model = f"filtered by a Gaussian of {size} mm FWHM" if any(widths) else "white"
        yield f"The noise was taken to be {model}."
    if draws := settings["n_bootstrap"]:
        yield f"Standard errors came from {draws:,} draws of a bootstrap of the measured noise."
        if "psf" in sidecar:
            yield "They leave out errors of the segmentation and of the blur's width."
    if level := settings["confidence"]:
        yield f"Pointwise {100 * level:g}% intervals allowed for the smoothing's bias (Wahba 1983)."


def _on_the_regions(sidecar: dict[str, Any]) -> Iterator[str]:
    settings = sidecar["settings"]
    if settings["atlas_img"] and "psf" not in sidecar:
        yield (
            "Regional means regained what smoothing had removed from them beyond noise, by "
            "empirical Bayes over regions of like size and level."
        )
    if regions := settings["suvr_region"]:
        yield f"SUVRs are relative to the mean of {regions_in_words(regions)}."


def regions_in_words(regions: list[str]) -> str:
    """Name a union of an atlas's labels and names, as a person would.

    >>> regions_in_words(["91", "93", "92", "94", "8", "Pons"])
    "Pons and the atlas's regions 8 and 91 to 94"
    """
    labels = sorted({int(word) for word in regions if word.isdecimal()})
    parts = list(dict.fromkeys(word for word in regions if not word.isdecimal()))
    runs = [[n for _, n in run] for _, run in groupby(enumerate(labels), lambda at: at[1] - at[0])]
    spans = [
        part for run in runs for part in ([f"{run[0]} to {run[-1]}"] if run[2:] else map(str, run))
    ]
    if spans:
        parts.append(f"the atlas's region{'s' * (len(labels) > 1)} {_joined(spans)}")
    return _joined(parts)


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def by_frame(entry: Any) -> list[Any]:
    """A sidecar's entry as a list, for a volume too, without the frames that lack it."""
    return [
        of_frame
        for of_frame in (entry if isinstance(entry, list) else [entry])
        if of_frame is not None
    ]
