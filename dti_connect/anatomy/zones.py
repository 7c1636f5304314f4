"""Zone schemes: which labels are the seed, and which make up each target."""

import re
from functools import cache
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..io.documents import bundled, locate, read_document, validate

SIDES = {"L": "left", "R": "right"}
HEMISPHERES = tuple(SIDES)
PALETTE = ("#0072b2", "#009e73", "#e69f00", "#56b4e9", "#f0e442", "#d55e00", "#cc79a7", "#999999")
"""Okabe and Ito's colours, which stay apart under the common kinds of colour blindness."""
MAX_CLUSTERS = 8
"""The most that are found when their number is not given."""


class Structure(BaseModel):
    """Labels by name, which serve both hemispheres, or by their values on each side."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = ""
    labels: tuple[str, ...] = ()
    left: tuple[int, ...] = ()
    right: tuple[int, ...] = ()


class Zone(Structure):
    name: str = Field(min_length=1)
    color: str | None = Field(default=None, pattern=r"^#[0-9a-fA-F]{6}$")


class Scheme(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = Field(pattern=r"^[0-9a-zA-Z]+$")
    """Goes into file names, so letters and digits only."""
    seed: Structure
    zones: tuple[Zone, ...] = Field(min_length=1, max_length=1000)
    stop: Structure = Structure()
    """Cortex that is no target, but ends a streamline."""
    avoid: Structure = Structure()
    """Ventricles: the fluid in and beside these labels."""
    barrier: Structure = Structure()
    """Structures through which no true path to a zone runs."""
    data_driven: bool = False
    """The zones are clusters, whose numbers must be matched between results."""

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        names = [zone.name for zone in self.zones]
        structures = (self.seed, *self.zones)
        members = [m for s in structures for m in (*s.labels, *s.left, *s.right)]
        halved = {label.partition(":")[0] for label in map(str, members) if ":" in label}
        members += halved
        for kind, values in (("zone name", names), ("label", members)):
            for value in values:
                if values.count(value) > 1:  # type: ignore[arg-type]
                    raise ValueError(f"the {kind} {value!r} is used twice. Use each once.")
        return self

    def parcels(self) -> list[dict[str, Any]]:
        """The rows of a ``dseg.tsv``: the left hemisphere's zones, then the right's."""
        return [
            {
                "index": side * len(self.zones) + number + 1,
                "name": f"{hemisphere}_{zone.name}",
                "color": zone.color or default_color(number),
                "hemisphere": hemisphere,
                "zone": zone.name,
            }
            for side, hemisphere in enumerate(HEMISPHERES)
            for number, zone in enumerate(self.zones)
        ]

    def regions(self) -> list[dict[str, Any]]:
        """The parcels' rows, which also number their zones, and then a row for each seed."""
        rows = self.parcels()
        return rows + [
            {
                "index": n,
                "name": f"{side}_{self.seed.name or 'seed'}",
                "color": "#ffffff",
                "hemisphere": side,
            }
            for n, side in enumerate(HEMISPHERES, len(rows) + 1)
        ]


def same_name(a: str, b: str) -> bool:
    """Whether two names match as far as a BIDS label can: in their letters and digits."""
    return re.sub(r"[\W_]", "", a).lower() == re.sub(r"[\W_]", "", b).lower()


def default_color(number: int) -> str:
    """The palette, and then the same again darker, lighter, and so on."""
    lap, colour = divmod(number, len(PALETTE))
    towards, share = (255, 0)[lap % 2], (0, 0.4, 0.5, 0.65, 0.75)[lap % 5]
    rgb = bytes.fromhex(PALETTE[colour][1:])
    return "#" + bytes(round(part + share * (towards - part)) for part in rgb).hex()


@cache
def _built_in_scheme(name: str) -> Scheme:
    return _read_scheme(bundled("anatomy/schemes")[name])


def _read_scheme(path: Path) -> Scheme:
    return validate(Scheme, read_document(path), path)


def load_scheme(name_or_path: str | Path) -> Scheme:
    """Read a built-in scheme or a zone file, or make the scheme of so many clusters."""
    if clusters := re.fullmatch(r"clusters(\d*)", str(name_or_path)):
        zones = (Zone(name=f"cluster{n + 1}") for n in range(int(clusters[1] or MAX_CLUSTERS)))
        return Scheme(name=clusters[0], seed=Structure(), zones=tuple(zones), data_driven=True)
    if name_or_path in bundled("anatomy/schemes"):
        return _built_in_scheme(name_or_path)
    return _read_scheme(locate(name_or_path, "anatomy/schemes", "zone scheme"))
