"""What the workflows of one participant share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..anatomy.zones import load_scheme
from ..derivatives.outputs import Names
from ..derivatives.provenance import Expected
from ..inputs.participants import Participant
from ..settings import Settings


@dataclass(frozen=True)
class Context:
    participant: Participant
    out_dir: Path
    settings: Settings
    expected: Expected
    threads_per_scan: int = 1
    shared_dir: Path | None = None
    """For work files that serve every participant."""

    @property
    def half_the_threads(self) -> int:
        """For a step that runs beside another."""
        return max(1, self.threads_per_scan // 2)

    def publisher_inputs(self, owner: str, zones: str, **provenance: Any) -> dict[str, Any]:
        """`owner` is the name of the person, or of one of their scans."""
        person = self.participant
        names = Names(owner, load_scheme(zones).name, person.space, self.settings.anatomy.space)
        provenance = {"Anatomy": list(map(str, person.anatomy_paths)), **provenance}
        return {
            "out_dir": str(self.out_dir.absolute()),
            "names": vars(names),
            "zones": zones,
            "provenance": provenance | self.expected.get((owner, zones), {}),
        }
