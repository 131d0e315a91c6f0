"""What is added to the fitted components: images that are smooth already, with their courses."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import BATCH, TOLERANCE, System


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
    def exact(cls, images: Floats, courses: Floats) -> Self:
        """Dense (n, k) `images` times (k, frames) `courses`, with no noise worth counting."""
        no_noise = sparse.csr_array(images.shape), np.zeros(len(courses))
        return cls(sparse.csr_array(images), courses, *no_noise)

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
        """The (n,) variance that the noise of the images adds to a frame."""
        return np.asarray(self.image_noise @ self.courses[:, frame] ** 2)

    def variance_of_courses(self, averaging: Any = None) -> Floats:
        """What the courses' noise adds to each voxel, or to each row of an (r, n) `averaging`."""
        images = self.images if averaging is None else averaging @ self.images
        return np.asarray(images.power(2) @ self.course_noise)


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
    coefficients = []
    fitted = []
    for first in range(0, courses.shape[1], BATCH):
        progress("Fitting what is faint or rare", first, courses.shape[1])
        weights = additions.courses @ courses[:, first : first + BATCH]
        solved = system.coefficients(additions.images @ weights, penalty, TOLERANCE)
        coefficients.append(solved.T.astype(np.float32))
        fitted.append(system.fitted(solved).T.astype(np.float32))
    return AddedSplines(additions, courses, np.vstack(coefficients), np.vstack(fitted))
