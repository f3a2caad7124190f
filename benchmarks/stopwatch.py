"""The time and memory of a job's stages, on Linux."""

import os
import threading
import time
from collections import Counter
from pathlib import Path

from unbake.monitor import Monitor


def resident_bytes(pid: int) -> int:
    """Of a process and all that it has started."""
    try:
        own = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0
    return own + sum(resident_bytes(int(child)) for child in children)


class Stopwatch(Monitor):
    """Seconds and the most gigabytes, by stage. Saving the .blend counts for the last one."""

    def __init__(self) -> None:
        super().__init__()
        self.stage, self.seconds, self.gigabytes = "Exporting", Counter[str](), dict[str, float]()
        threading.Thread(target=self._watch, daemon=True).start()

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.stage = stage

    def _watch(self) -> None:
        while True:
            start = time.perf_counter()
            time.sleep(0.05)
            self.gigabytes[self.stage] = max(
                self.gigabytes.get(self.stage, 0), resident_bytes(os.getpid()) / 1e9
            )
            self.seconds[self.stage] += time.perf_counter() - start  # type: ignore[assignment]
