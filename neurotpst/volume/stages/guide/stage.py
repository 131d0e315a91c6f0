"""The stage that gives each image the term of an anatomical guide."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.volume.frames import Frames
from neurotpst.volume.memory import check_room
from neurotpst.volume.stages.guide.anatomy import Anatomy
from neurotpst.volume.stages.guide.model import Guide
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.terms import Term, Unfitted

# What a guide leaves looks flatter than any scan, and the network would smooth its lesions away.
# So it is shown this share of the guide's term too.
_SHOWN_SHARE = 0.5
# A criterion applied to what the guide leaves would go much further, and flatten small lesions.
_MOST_PENALTY_FACTOR = 2.0


@dataclass(frozen=True)
class Guided(Stage):
    """The `anatomy` is matched to the frames' mean once, and weighted by each image's own data."""

    anatomy: Anatomy

    def prepare(self, frames: Frames) -> Frames:
        """Return the `frames` with the guide's term."""
        # A fit that has no room is refused before the guide's covariates take theirs.
        check_room(frames.voxels, frames.n_bytes)
        guide = Guide.of(self.anatomy, frames.voxels.unlabelled, frames.mean)
        return replace(frames, terms=(*frames.terms, partial(_term, guide)))


def _term(guide: Guide, image: Unfitted) -> Term | None:
    if image.must_be_linear:
        return None
    values, share = guide.explained(image.values)
    return Term(
        values,
        image.values - values,
        visible=_SHOWN_SHARE * values,
        penalty_factor=1 / max(1 - share, 1 / _MOST_PENALTY_FACTOR),
        refitted=(lambda other: guide.explained(other).values) if share else None,
        entries={"guide": _described(guide, share)},
        pictures={"guide": values},
    )


def _described(guide: Guide, share: float) -> dict[str, Any]:
    """A guide that explains nothing says nothing of blur or shift."""
    return {
        "share_explained": round(share, 4),
        "resolution_fwhm_mm": round(FWHM_PER_SD * guide.resolution, 2) if share else None,
        "shift_mm": guide.shift.round(2).tolist() if share else None,
    }
