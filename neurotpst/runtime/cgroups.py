"""The memory limit that a container or a Slurm job sets through Linux control groups, v1 or v2."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def memory_bytes(root: Path = Path("/")) -> float:
    """The least memory limit on this process's group or any above it; infinity without one."""
    limits = [math.inf]
    for group in _groups(root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            # "max" is no limit.
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _groups(root: Path) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    for membership in _lines(root / "proc/self/cgroup"):
        controllers, _, group = membership.partition(":")[2].partition(":")
        for mounted, point in _mounts(bool(controllers), root):
            if controllers and "memory" not in controllers.split(","):
                continue
            # A container may be told the host's name for a group that it sees as the top.
            own = PurePosixPath(group)
            is_seen = own.is_relative_to(mounted) and ".." not in own.parts
            below = own.relative_to(mounted) if is_seen else PurePosixPath()
            yield from (point / level for level in (below, *below.parents))


def _mounts(is_v1: bool, root: Path) -> Iterator[tuple[str, Path]]:
    """Which group is mounted where, in version 1 or else in 2."""
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, source = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or not source:
            continue
        if "memory" in source[-1].split(",") if is_v1 else source[0] == "cgroup2":
            mounted, point = map(_unescaped, place[3:5])
            yield mounted, root / point.lstrip("/")


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
