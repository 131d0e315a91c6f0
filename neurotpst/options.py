"""Every option of `denoise`, defined once: its default, its check and its help.

The command line, the BIDS App and the Nipype interface are all made from `OPTIONS`. A new option
also needs its line in the signature of `denoise`. This module imports no numerical library.
"""

# ruff: noqa: RUF009  (`_option` makes a dataclass field)
import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import combinations
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any, Literal, Self

from neurotpst.errors import InputError
from neurotpst.runtime import limits

Kind = Literal[
    "image",
    "level",
    "mesh",
    "table",
    "switch",
    "integer",
    "number",
    "coils",
    "widths",
    "span",
    "regions",
    "word",
    "address",
]
Group = Literal["input", "how much", "noise", "spline", "output", "running"]

FILES = ("image", "mesh", "table")
# These belong to one image, and an option of the BIDS App holds for every image.
OF_ONE_IMAGE = ("replicate_img", "reference_img")

# It is no setting, since it belongs to saving.
FORCE_HELP = "Replace files that are not, byte for byte, what an earlier run wrote."

_DEFAULTS: dict[str, Any] = {"degree": 2, "smoothness": "soft"}
_PRESETS: dict[str, dict[str, Any]] = {"paper": {"degree": 5, "smoothness": 1, "n_tetrahedra": 300}}
_NARROWEST_FWHM = 0.001
_MESH_SIZES = ("cell_size", "n_tetrahedra", "mesh")


@dataclass(frozen=True)
class Option:
    """What a way in needs to offer one setting.

    A value is one of `words`, or else of `kind`: numbers lie within `bounds`, both ends included,
    and "widths" are one number or three. They come back as three, but with `joins_equal` as one if
    they are alike. A switch's `flag` turns its `default` over. `flag` is None for what only Python
    offers. `name` and `default` are filled in from the field of `Settings`.
    """

    flag: str | None
    kind: Kind
    group: Group
    help: str
    metavar: str | None = None
    words: tuple[str, ...] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)
    joins_equal: bool = False
    name: str = ""
    default: Any = None

    @property
    def title(self) -> str:
        """The option as both the command line and Python spell it."""
        if self.flag is None:
            return self.name
        same = self.flag[2:].replace("-", "_") == self.name
        return self.flag if same else f"{self.flag} ({self.name})"

    def is_file(self, value: Any) -> bool:
        """Whether a parsed `value` is a file, or an object in place of one."""
        if value is None or (isinstance(value, str) and value in self.words):
            return False
        return self.kind in FILES or (self.kind == "level" and not isinstance(value, float))

    def parse(self, value: Any) -> Any:
        """Check a Python value, or its text, and return it in its one plain form."""
        if value is None:
            return self.default
        if isinstance(value, str) and value in self.words:
            return value
        try:
            parsed = _KINDS[self.kind][0](value, self.bounds)
        except (TypeError, ValueError, OverflowError):
            got = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__}"
            raise InputError(f"{self.title} must be {self.expected}; got {got}.") from None
        return parsed[0] if self.joins_equal and len(set(parsed)) == 1 else parsed

    @property
    def expected(self) -> str:
        """What it takes, in words."""
        low, high = (f"{end:,}" if isinstance(end, int) else f"{end:g}" for end in self.bounds)
        kind = _KINDS[self.kind][1].format(low=low, high=high)
        parts = (
            [kind, *map(repr, self.words)]
            if self.kind == "widths"
            else [*map(repr, self.words), kind]
        )
        return " or ".join(filter(None, parts))


def _number(value: Any, bounds: tuple[float, float]) -> float:
    if isinstance(value, bool) or not bounds[0] <= float(value) <= bounds[1]:
        raise ValueError(value)
    return float(value)


def _coils(value: Any, bounds: tuple[float, float]) -> float | None:
    return (float(value) or None) if isinstance(value, bool) else _number(value, bounds)


def _level(value: Any, bounds: tuple[float, float]) -> Any:
    """What reads as a number is one. Anything else is an image."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    return _number(value, bounds) if isinstance(value, Real) else _source(value, bounds)


def _integer(value: Any, bounds: tuple[float, float]) -> int:
    if not _number(value, bounds).is_integer():
        raise ValueError(value)
    return int(value if isinstance(value, Integral) else float(value))


def _widths(value: Any, bounds: tuple[float, float]) -> tuple[float, ...]:
    parts = value.split() if isinstance(value, str) else value
    widths = tuple(_number(w, bounds) for w in (parts if isinstance(parts, Iterable) else [parts]))
    if len(widths) not in (1, 3):
        raise ValueError(value)
    return widths * (3 // len(widths))


def _span(value: Any, bounds: tuple[float, float]) -> tuple[float, float]:
    start, end = (_number(n, bounds) for n in (value.split() if isinstance(value, str) else value))
    if end <= start:
        raise ValueError(value)
    return start, end


def _regions(value: Any, _bounds: object) -> tuple[str, ...]:
    parts = [value] if isinstance(value, str | Integral) else list(value)
    if not parts or not all(isinstance(p, str | Integral) and str(p).strip() for p in parts):
        raise ValueError(value)
    return tuple(map(str, parts))


def _table(value: Any, bounds: object) -> Any:
    return _source(os.fspath(value), bounds) and value


def _switch(value: Any, _bounds: object) -> bool:
    if value not in (True, False):
        raise ValueError(value)
    return bool(value)


def _source(value: Any, _bounds: object) -> Any:
    """Files and objects are checked by what loads them. An empty name is an unset variable."""
    if isinstance(value, str) and not value:
        raise ValueError(value)
    return value


def _no_other(value: Any, _bounds: object) -> None:
    raise ValueError(value)


_KINDS: dict[Kind, tuple[Callable[[Any, tuple[float, float]], Any], str]] = {
    "image": (_source, "an image or its file's name"),
    "level": (_level, "a number from {low} to {high}, or an image of such"),
    "mesh": (_source, "a mesh or its file's name"),
    "table": (_table, "a table's file name"),
    "regions": (_regions, "one or more labels or names"),
    "address": (_source, "a scheduler's address or a Client"),
    "switch": (_switch, "True or False"),
    "integer": (_integer, "a whole number from {low} to {high}"),
    "number": (_number, "a number from {low} to {high}"),
    "coils": (_coils, "True, or a number from {low} to {high}"),
    "widths": (_widths, "one number or three, each from {low} to {high}"),
    "span": (_span, "two numbers, a start and a later end"),
    "word": (_no_other, ""),
}


def _option(default: Any, flag: str | None, kind: Kind, group: Group, **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(flag, kind, group, **details)})


@dataclass(frozen=True, eq=False)
class Settings:
    """The settings of one run, checked on construction. None means "not given"."""

    # fmt: off
    mask_img: Any = _option(
        "auto", "--mask", "image", "input", metavar="FILE|auto|mni152", words=("auto", "mni152"),
        help="The voxels to denoise. 'auto', the default, finds the foreground and is no "
        "skull-strip; 'mni152' is the brain mask of that template, for images in its space.",
    )
    window: tuple[float, float] | None = _option(
        None, "--window", "span", "input", metavar="START END", bounds=(-1e9, 1e9),
        help="Denoise the frames' mean over this time, in seconds as the sidecar's FrameTimesStart "
        "has them. Each frame counts by its time in the window, and the output is one volume.",
    )
    fwhm: float | tuple[float, float, float] | None = _option(
        None, "--fwhm", "widths", "how much", metavar="MM", bounds=(0, 1000), joins_equal=True,
        help="Remove as much white noise as a Gaussian of this FWHM, in millimetres: one number, "
        "or three along the image's voxel axes. The filter is then linear. 0 returns the input.",
    )
    penalty: float | str | None = _option(
        None, "--penalty", "number", "how much", metavar="gcv|block-cv|NUMBER",
        words=("gcv", "block-cv"), bounds=(0, 1e30),
        help="The weight of smoothness against closeness to the data. By default the network sets "
        "it, and in a linear fit 'gcv' does, from the noise's spectrum or by generalised "
        "cross-validation. 'block-cv' holds out blocks. With a number the filter is linear.",
    )
    strength: float = _option(
        1.0, "--strength", "number", "how much", metavar="X", bounds=(0.01, 100),
        help="Smooth as if the noise were X times as large (default: 1). The fit still "
        "adapts to the image, and its standard errors use the real noise.",
    )
    adaptive: bool = _option(
        True, "--no-adaptive", "switch", "how much",
        help="Smooth alike everywhere and in every direction. By default a trained network "
        "adapts the smoothing to the image.",
    )
    shared_penalty: bool = _option(
        False, "--shared-penalty", "switch", "how much",
        help="Give every frame of a series the same linear filter, so that sums and "
        "differences of frames are filtered alike.",
    )
    series: str = _option(
        "auto", "--series", "word", "how much", metavar="auto|joint|separate",
        words=("auto", "joint", "separate"),
        help="Whether the frames of a series are fitted together. 'auto', the default, does so "
        "for dynamic PET and diffusion MRI, unless a linear filter is asked for.",
    )
    guide_img: Any = _option(
        None, "--guide", "image", "how much", metavar="FILE",
        help="A co-registered anatomical image, such as a T1. Detail that it shares with the image "
        "is kept from being smoothed away.",
    )
    non_negative: bool = _option(
        False, "--non-negative", "switch", "how much",
        help="Constrain the fit so that no value is below zero. The mean of the mask, or of each "
        "region of --labels, is kept.",
    )
    noise_sd: Any = _option(
        None, "--noise-sd", "level", "noise", metavar="SD|FILE", bounds=(1e-37, 1e37),
        help="The noise's standard deviation in the image's units, or a map of it; with --rician, "
        "that of each channel. It is used as given, and so then is --noise-fwhm. By default it is "
        "estimated.",
    )
    noise_fwhm: tuple[float, float, float] | None = _option(
        None, "--noise-fwhm", "widths", "noise", metavar="MM", bounds=(0, 100),
        help="FWHM in millimetres of the filter that the noise went through: one number, or three "
        "along the image's voxel axes; 0 is white noise. By default it is estimated.",
    )
    replicate_img: Any = _option(
        None, "--replicate", "image", "noise", metavar="FILE",
        help="A second, independent measurement on the same grid. It only tells the noise: the "
        "image that is denoised is the input alone.",
    )
    rician: float | None = _option(
        None, "--rician", "coils", "noise", metavar="N", bounds=(1, 256),
        help="Remove the upward bias that noise gives to weak signal in magnitude MRI. N is the "
        "effective number of coils, 1 by default.",
    )
    missing_img: Any = _option(
        None, "--missing", "image", "noise", metavar="FILE",
        help="Marks voxels to leave out of the fit and fill in, as NaN voxels always are.",
    )
    n_bootstrap: int = _option(
        0, "--bootstrap", "integer", "noise", metavar="B", bounds=(0, limits.MAX_DRAWS),
        help="Make standard-error maps from this many simulated draws of noise; 100 is usual.",
    )
    confidence: float | None = _option(
        None, "--confidence", "number", "noise", metavar="LEVEL", bounds=(0.01, 0.999999),
        help="Add intervals for the noise-free scan at this level, such as 0.95: lower and upper "
        "maps, and columns in the atlas's table. Needs the bootstrap.",
    )
    random_state: int = _option(
        0, "--seed", "integer", "noise", metavar="N", bounds=(0, 2**32 - 1),
        help="Seed of every random draw (default: 0).",
    )
    preset: str | None = _option(
        None, "--preset", "word", "spline", metavar="paper", words=tuple(_PRESETS),
        help="'paper' is the published estimator: degree 5, smoothness 1, about 300 tetrahedra.",
    )
    degree: int | None = _option(
        None, "--degree", "integer", "spline", metavar="D", bounds=(1, limits.MAX_DEGREE),
        help="Polynomial degree in each tetrahedron (default: 2).",
    )
    smoothness: int | str | None = _option(
        None, "--smoothness", "integer", "spline", metavar="soft|0|1|...", words=("soft",),
        bounds=(0, limits.MAX_DEGREE - 1),
        help="'soft', the default, penalises kinks between tetrahedra; a number is how many "
        "derivatives are exactly continuous.",
    )
    labels_img: Any = _option(
        None, "--labels", "image", "spline", metavar="FILE",
        help="A segmentation: smooth within each region and never across its borders. With no "
        "mask and no --psf, the mask is the labelled voxels.",
    )
    psf: str | tuple[float, float, float] | None = _option(
        None, "--psf", "widths", "spline", metavar="MM", words=("auto",), bounds=(0.01, 50),
        help="Correct PET for partial volume, by the tissues of --labels. Give the FWHM in "
        "millimetres of the scan's whole blur, as one number or three along the image's voxel "
        "axes, or 'auto' to find it from the tissues' edges.",
    )
    cell_size: float | None = _option(
        None, "--cell-size", "number", "spline", metavar="MM", bounds=(0.0001, 10_000),
        help="Edge of the mesh's cells, in millimetres.",
    )
    n_tetrahedra: int | str | None = _option(
        None, "--n-tetrahedra", "integer", "spline", metavar="N|auto", words=("auto",),
        bounds=(1, limits.MAX_TETRAHEDRA),
        help="About how many tetrahedra the mesh has; 'auto' refines it while the fit improves.",
    )
    mesh: Any = _option(
        None, "--mesh", "mesh", "spline", metavar="FILE",
        help="A tetrahedral mesh of your own, in world millimetres.",
    )
    mesher: str | None = _option(
        None, "--mesher", "word", "spline", metavar="|".join(limits.MESHERS), words=limits.MESHERS,
        help="How the mask is meshed (default: lattice).",
    )
    outside: str = _option(
        "auto", "--outside", "word", "output", metavar="auto|zero|keep|nan",
        words=("auto", "zero", "keep", "nan"),
        help="What the output holds outside the mask: zero, the input, or NaN. 'auto', the "
        "default, keeps the input around the automatic mask, and is zero around any other.",
    )
    reference_img: Any = _option(
        None, "--reference", "image", "output", metavar="FILE",
        help="Measure the error against this image instead of the input. The fit never sees it.",
    )
    atlas_img: Any = _option(
        None, "--atlas", "image", "output", metavar="FILE",
        help="Tabulate the mean of each labelled region before and after, with its standard error "
        "if there is a bootstrap. The fit never sees it.",
    )
    atlas_names: Any = _option(
        None, "--atlas-names", "table", "output", metavar="FILE",
        help="The regions' names, as BIDS, FreeSurfer, PetSurfer, ITK-SNAP or AAL list them. By "
        "default, the .tsv or .ctab beside the atlas.",
    )
    composites: Any = _option(
        None, "--composites", "table", "output", metavar="FILE",
        help="A table with the columns name and region. Each name is the union of its regions, "
        "which are labels or names of the atlas, and gets rows after the atlas's own.",
    )
    suvr_region: tuple[str, ...] | None = _option(
        None, "--suvr-region", "regions", "output", metavar="REGION",
        help="Labels or names of the atlas, or composites, whose union is the reference of an "
        "SUVR image and of the table's SUVR columns.",
    )
    n_jobs: int = _option(
        -1, "--n-jobs", "integer", "running", metavar="N",
        bounds=(-limits.MAX_THREADS, limits.MAX_THREADS),
        help="Threads to use: -1, the default, is every core, and -2 all but one.",
    )
    scheduler: Any = _option(
        None, "--scheduler", "address", "running", metavar="ADDRESS",
        help="Send the work to this Dask scheduler.",
    )
    tile_size: int | None = _option(
        None, "--tile-size", "integer", "running", metavar="VOXELS", bounds=(8, 100_000),
        help="Solve in overlapping tiles of this edge, which --scheduler can share out. That saves "
        "memory in linear fits and heavy smoothing, but not in most default fits.",
    )
    verbose: int = _option(
        0, None, "integer", "running", bounds=(0, 100),
        help="Above 0, print notes, progress and the time taken on standard error.",
    )
    # fmt: on

    def __post_init__(self) -> None:
        if isinstance(self.verbose, bool):
            object.__setattr__(self, "verbose", int(self.verbose))
        for name, option in OPTIONS.items():
            object.__setattr__(self, name, option.parse(getattr(self, name)))
        self._refuse_rivals()
        self._refuse_orphans()
        self._refuse_senseless()

    @property
    def spline(self) -> tuple[int, int | str]:
        """The degree and the smoothness: as given, or else the preset's or the default."""
        return self._effective("degree"), self._effective("smoothness")

    @property
    def asks_for_a_filter(self) -> bool:
        """Whether an option promises that each frame goes through a linear filter, on its own."""
        is_set = self.fwhm is not None or isinstance(self.penalty, float)
        return is_set or self.shared_penalty or not self.adaptive

    @property
    def series_mode(self) -> str:
        """`series`, but "separate" where no smoothing, or a filter for each frame, is promised."""
        is_promised = self.fwhm == 0 or (self.series == "auto" and self.asks_for_a_filter)
        return "separate" if is_promised else self.series

    def resolved(self) -> Self:
        """Fill in the preset and the defaults; `adaptive` then says whether the fit adapts."""
        filled = {name: self._effective(name) for name in _DEFAULTS}
        if self.preset and all(getattr(self, name) is None for name in _MESH_SIZES):
            filled["n_tetrahedra"] = _PRESETS[self.preset]["n_tetrahedra"]
        if self.fwhm is None and self.penalty is None:
            filled["penalty"] = "gcv"
        if self.mesh is None and self.mesher is None:
            filled["mesher"] = "lattice"
        if self.outside == "auto":
            filled["outside"] = "keep" if self._finds_foreground else "zero"
        return replace(
            self, adaptive=not (self.asks_for_a_filter or self._direct_because()), **filled
        )

    def describe(self) -> dict[str, Any]:
        """The settings that shape the result, ready for JSON. A file is its name alone."""
        return {
            name: _plain(getattr(self, name), option)
            for name, option in OPTIONS.items()
            if name not in ("n_jobs", "scheduler", "verbose")
        }

    @property
    def _finds_foreground(self) -> bool:
        """Labels stand in for the automatic mask, but not those of --psf."""
        is_automatic = isinstance(self.mask_img, str) and self.mask_img == "auto"
        return is_automatic and (self.labels_img is None or self.psf is not None)

    def _effective(self, name: str) -> Any:
        value = getattr(self, name)
        return _PRESETS.get(self.preset or "", _DEFAULTS)[name] if value is None else value

    def _direct_because(self) -> str | None:
        """The option that calls for the direct solver, which is not steered, bounded or tiled."""
        degree, smoothness = self.spline
        if not limits.is_solved_directly(degree, smoothness):
            return None
        if smoothness == "soft":
            return f"a --degree above {limits.MAX_ITERATIVE_DEGREE}"
        return "--preset paper" if self.smoothness is None else "an exact --smoothness"

    def _refuse_rivals(self) -> None:
        for names, what in RIVALS:
            for pair in combinations(names, 2):
                if all(getattr(self, name) is not None for name in pair):
                    first, second = (OPTIONS[name].title for name in pair)
                    raise InputError(f"{first} and {second} both set {what}. Give only one.")

    def _refuse_orphans(self) -> None:
        if self.confidence is not None and not self.n_bootstrap:
            raise InputError("--confidence needs the bootstrap. Add --bootstrap 100 (n_bootstrap).")
        if self.psf and self.labels_img is None:
            raise InputError(
                "--psf needs a segmentation of the tissues. Add --labels (labels_img)."
            )
        if self.psf and (self.rician or self.non_negative):
            rival = "--rician" if self.rician else "--non-negative"
            raise InputError(
                f"--psf is a linear correction, which {rival} would bias. Give only one."
            )
        for name in ("atlas_names", "composites", "suvr_region"):
            if getattr(self, name) is not None and self.atlas_img is None:
                raise InputError(f"{OPTIONS[name].title} needs an atlas. Add --atlas (atlas_img).")

    def _refuse_senseless(self) -> None:
        degree, smoothness = self.spline
        if isinstance(smoothness, int) and smoothness >= degree:
            raise InputError(
                f"--smoothness {smoothness} needs a --degree above it; got degree {degree}."
            )
        if self.strength != 1 and (self.fwhm is not None or self.penalty not in (None, "gcv")):
            rival = "--penalty" if self.fwhm is None else "--fwhm"
            raise InputError(
                f"--strength and {rival} both set the amount of smoothing. Give only one."
            )
        if self.n_bootstrap == 1:
            raise InputError("--bootstrap (n_bootstrap) needs 2 draws or more; 100 is usual.")
        if self.n_jobs == 0:
            raise InputError("--n-jobs cannot be 0. Give a number of threads, or -1 for all cores.")
        if self.series == "joint" and self.shared_penalty:
            raise InputError(
                "--shared-penalty filters each frame alone, and --series joint mixes the frames. "
                "Give only one."
            )
        if isinstance(self.fwhm, float) and 0 < self.fwhm < _NARROWEST_FWHM:
            raise InputError(f"--fwhm must be 0, or {_NARROWEST_FWHM} or more; got {self.fwhm:g}.")
        needs_iterative = {
            "--tile-size cannot split": self.tile_size is not None,
            "--non-negative cannot constrain": self.non_negative,
            "--fwhm with three widths cannot steer": isinstance(self.fwhm, tuple),
        }
        for what, is_asked in needs_iterative.items():
            if is_asked and (reason := self._direct_because()):
                raise InputError(f"{what} the fit that {reason} asks for. Give only one.")
        if self.guide_img is not None and self.shared_penalty:
            raise InputError(
                "--guide is weighted by each frame's own data, so the frames would not have the "
                "one linear filter of --shared-penalty. Give only one."
            )


def _plain(value: Any, option: Option) -> Any:
    if not option.is_file(value):
        return list(value) if isinstance(value, tuple) else value
    if isinstance(value, str | os.PathLike):
        return PurePath(value).name
    if isinstance(value, tuple | list):
        return [_plain(item, option) for item in value]
    with suppress(AttributeError):
        return PurePath(value.get_filename() or "(in memory)").name
    return "(in memory)"


OPTIONS: dict[str, Option] = {
    item.name: replace(item.metadata["option"], name=item.name, default=item.default)
    for item in fields(Settings)
}

# Groups of which at most one may be given, and what each of them sets.
RIVALS: tuple[tuple[tuple[str, ...], str], ...] = (
    (("fwhm", "penalty"), "the amount of smoothing"),
    (("noise_fwhm", "replicate_img"), "the noise model"),
    (("noise_sd", "replicate_img"), "the level of the noise"),
    (_MESH_SIZES, "the size of the mesh"),
    (("mesh", "mesher"), "where the mesh comes from"),
)
