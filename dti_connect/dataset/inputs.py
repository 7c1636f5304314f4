"""What a run has to work on."""

from dataclasses import dataclass
from pathlib import Path

from ..io.scans import ScanFiles


@dataclass(frozen=True)
class ScanInputs:
    name: str
    """All the scan's entities, such as ``sub-01_ses-1_acq-fast``."""
    files: ScanFiles


@dataclass(frozen=True)
class Participant:
    label: str
    scans: tuple[ScanInputs, ...]
    t1w: Path | None = None
    anatomy_scan: ScanInputs | None = None
    """With no T1w: the scan that supplies the anatomy. It need not be among `scans`."""

    @property
    def space(self) -> str:
        return "T1w" if self.t1w else "dwiref"
