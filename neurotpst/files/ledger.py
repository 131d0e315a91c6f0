"""The one rule for replacing and deleting files.

A run's sidecar lists what it wrote, with checksums. Only such a file, or an empty one, is replaced,
and only such a file is deleted. The sidecar lists itself too, with the checksum that it has when
that entry is all zeros.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from neurotpst.errors import InputError
from neurotpst.files.atomic import check_outputs, staged
from neurotpst.files.json_files import as_bytes, read_object
from neurotpst.version import __version__

SOFTWARE = "neurotpst"
# The key under which a sidecar of the BIDS App holds the record of the run.
RECORD = "Denoising"

_BLANK = "0" * 64


@dataclass(frozen=True)
class Ledger:
    """The `checksums`, by name, of the files that the run with this `sidecar` wrote earlier."""

    sidecar: Path
    checksums: dict[str, str]

    @classmethod
    def read(cls, sidecar: Path) -> Self:
        """It is empty if the sidecar is absent, damaged or another program's."""
        with suppress(InputError, LookupError, TypeError, AttributeError):
            content = read_object(sidecar, "sidecar")
            listed = content.get(RECORD, content)["files"]
            return cls(sidecar, {name: str(digest) for name, digest in listed.items()})
        return cls(sidecar, {})

    @property
    def neighbours(self) -> list[Path]:
        """The listed files that lie beside the sidecar, changed or not."""
        paths = (self.sidecar.parent / name for name in self.checksums if Path(name).name == name)
        return list(filter(os.path.isfile, paths))

    def is_intact(self, path: Path) -> bool:
        """Whether the file is listed, and is byte for byte as it was written."""
        if not ((listed := self.checksums.get(path.name)) and path.is_file()):
            return False
        if path != self.sidecar:
            return checksum(path) == listed
        blanked = path.read_bytes().replace(listed.encode(), _BLANK.encode())
        return hashlib.sha256(blanked).hexdigest() == listed

    def claim(self, paths: Iterable[Path], inputs: Iterable[Any] = (), force: bool = False) -> None:
        """Refuse to write these `paths` and the sidecar, if that would lose anything or fail.

        `force` allows replacing any file but one of the `inputs`.
        """
        wanted = [*paths, self.sidecar]
        check_outputs(wanted, inputs)
        taken = (path for path in wanted if path.exists() and path.stat().st_size and not force)
        for path in (path for path in taken if not self.is_intact(path)):
            why = "it has been changed since neurotpst wrote it"
            if path.name not in self.checksums:
                why = f"{self.sidecar.name} does not list it as an earlier run's"
            old = " Outputs of neurotpst 0.3 have no checksums, and need that once."
            raise InputError(
                f"The file {path} would be overwritten, and {why}. Choose another name, move the "
                f"file, or give --force (force=True).{'' if self.checksums else old}"
            )

    @contextmanager
    def writing(
        self,
        paths: Iterable[Path],
        content: Mapping[str, Any] | None = None,
        stale: Iterable[Path] = (),
        kept: Iterable[Path] = (),
    ) -> Iterator[dict[Path, Path]]:
        """Stage the `paths`, which were claimed. On success, write them all and then the sidecar.

        Parameters
        ----------
        paths : what the block writes, each to the temporary path that it is mapped to
        content : the sidecar's, to which the list is added
        stale : files of the earlier run that go, if they are intact
        kept : files of the earlier run that stay listed as they were
        """
        paths = list(paths)
        # The sidecar goes first and comes last, so that two runs are never mixed under one.
        gone = [self.sidecar, *filter(self.is_intact, stale)]
        with staged([*paths, self.sidecar], remove=gone) as temporary:
            yield temporary
            files = {path.name: self.checksums[path.name] for path in kept}
            files |= {path.name: checksum(temporary[path]) for path in paths}
            content = content or {"software": SOFTWARE, "version": __version__}
            files[self.sidecar.name] = _BLANK
            files[self.sidecar.name] = hashlib.sha256(_listing(content, files)).hexdigest()
            temporary[self.sidecar].write_bytes(_listing(content, files))


def ledger_beside(output: Path) -> Ledger:
    """That of an `output` that is no image. Its sidecar has its whole name, and then .json."""
    return Ledger.read(Path(f"{output}.json"))


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _listing(content: Mapping[str, Any], files: dict[str, str]) -> bytes:
    if RECORD in content:
        return as_bytes({**content, RECORD: content[RECORD] | {"files": files}})
    return as_bytes({**content, "files": files})
