"""How much memory there is, how much a file needs, and sharing it between files."""

import math
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .._arrays import working_type
from ..files.parts import part_size
from ..files.source import Header

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """The bytes that this process can hope for; infinite where the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def needed(headers: Sequence[Header], copies: int = 0) -> int:
    """The pixels, a decoder's or encoder's copy of them, and the solver's `copies` of one part."""
    width = max(working_type(header.dtype).itemsize for header in headers)
    return 2 * sum(header.nbytes for header in headers) + copies * width * max(map(part_size, headers))


class Budget:
    """Lets files run side by side only while they fit in memory together."""

    def __init__(self, total: float | None = None) -> None:
        self.total = self._free = available() if total is None else total
        self._changed = threading.Condition()

    @contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        if size > self.total:
            raise ValueError(
                f"it needs about {size / 1e9:,.1f} GB of memory, and {self.total / 1e9:.1f} GB is free"
            )
        with self._changed:
            self._changed.wait_for(lambda: size <= self._free)
            self._free -= size
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()
