"""What is added to the fitted components: images that are smooth already, with their courses."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.runtime.messages import progress
from neurotpst.solve.iterative.system import BATCH
from neurotpst.solve.protocol import TOLERANCE, System


@dataclass(frozen=True, eq=False)
class Additions:
    """Sparse (n, k) `images` times (k, frames) `courses`.

    `image_noise` is the variance of each entry of `images`, and `course_noise` (k,) of `courses`.
    """

    images: Any
    courses: Floats
    image_noise: Any
    course_noise: Floats

    @classmethod
    def joined(cls, groups: list[Self]) -> Self:
        """All of the `groups` as one."""
        return cls(
            sparse.hstack([group.images for group in groups], format="csr"),
            np.vstack([group.courses for group in groups]),
            sparse.hstack([group.image_noise for group in groups], format="csr"),
            np.concatenate([group.course_noise for group in groups]),
        )

    @property
    def sizes(self) -> Floats:
        """The (k,) sum of squares of each."""
        return np.asarray(self.images.power(2).sum(axis=0) * np.sum(self.courses**2, axis=1))

    def variance(self, frame: int) -> Floats:
        """The (n,) variance that they add to a frame, given that they were found."""
        of_images = self.image_noise @ self.courses[:, frame] ** 2
        return np.asarray(of_images + self.images.power(2) @ self.course_noise)


@dataclass(frozen=True, eq=False)
class AddedSplines:
    """The sum of the `additions`, as (frames, r) `courses` times r splines.

    `coefficients` and `fitted` have a row for each spline.
    """

    additions: Additions
    courses: Floats
    coefficients: Floats
    fitted: Floats


def as_splines(additions: Additions, system: System, penalty: float) -> AddedSplines:
    """However many additions there are, their sum needs at most one spline for each frame."""
    overlaps = additions.images.T @ additions.images
    sizes, courses = np.linalg.eigh(additions.courses.T @ (overlaps @ additions.courses))
    courses = courses[:, sizes > 1e-9 * sizes.max()]
    coefficients, fitted = [], []
    for first in range(0, courses.shape[1], BATCH):
        progress("Fitting what is faint or rare", first, courses.shape[1])
        weights = additions.courses @ courses[:, first : first + BATCH]
        solved = system.coefficients(additions.images @ weights, penalty, TOLERANCE)
        coefficients.append(solved.T.astype(np.float32))
        fitted.append(system.fitted(solved).T.astype(np.float32))
    return AddedSplines(additions, courses, np.vstack(coefficients), np.vstack(fitted))
