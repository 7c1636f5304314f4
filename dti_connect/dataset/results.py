"""Find participant results in a derivatives folder, and decide which may be pooled."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..anatomy.zones import Scheme
from ..errors import InputError, warn
from ..io.config import flattened
from ..io.files import PathLike
from ..io.tables import read_table
from ..io.text import read_record
from ..settings import RepeatSettings, Settings
from .derivatives import FORMAT, FORMAT_VERSION
from .naming import entities_of, scan_folder

_OWN_SPACES = ("T1w", "dwiref")
# These do not change what a result means.
_FREE_TO_DIFFER = (
    "Settings.random_seed",
    "Settings.repeats.",
    "Settings.segmentation.paths",
    "Settings.preparation.gradients",
    "Settings.masking.zones",
)


@dataclass(frozen=True, eq=False)
class Result:
    """One scan's parcels under one scheme."""

    sidecar: Path
    """The JSON beside its label image in template space."""
    record: dict[str, Any]
    numbering: Sequence[int] = ()
    """For clusters, once matched: the new number, from 0, of each of its parcels."""

    @classmethod
    def read(cls, sidecar: PathLike) -> "Result":
        return cls(Path(sidecar), read_record(sidecar, FORMAT, FORMAT_VERSION))

    @property
    def name(self) -> str:
        return self.sidecar.name.rpartition("_space-")[0]

    @property
    def participant(self) -> str:
        return f"sub-{entities_of(self.sidecar)['sub']}"

    @property
    def template_space(self) -> str:
        return entities_of(self.sidecar)["space"]

    @property
    def scheme(self) -> Scheme:
        return Scheme.model_validate(self.record["Scheme"])

    def of_scan(self, ending: str) -> Path:
        """A file that all the scan's schemes share."""
        return self.sidecar.with_name(f"{self.name}_{ending}")

    def _beside(self, middle: str, ending: str) -> Path:
        return self.sidecar.with_name(
            f"{self.name}{middle}_seg-{self.record['Scheme']['name']}_{ending}"
        )

    def images(self, *, own_space: bool = False, repeat: int = 1) -> tuple[Path, Path]:
        """Its label and its probability image."""
        space = self.record["OwnSpace"] if own_space else self.template_space
        prefix = f"desc-repeat{repeat}_" if repeat > 1 else ""
        dseg, probseg = (
            self._beside(f"_space-{space}", f"{prefix}{kind}.nii.gz")
            for kind in ("dseg", "probseg")
        )
        return dseg, probseg

    def anatomy_images(self) -> tuple[Path, Path]:
        """The brain that defines its space, and the zones and seeds in it."""
        root = self.sidecar.parents[len(scan_folder(self.name).parts)]
        brain, regions = (
            root / next(name for name in self.record["Files"] if name.endswith(ending))
            for ending in ("_T1w.nii.gz", "Targets_dseg.nii.gz")
        )
        return brain, regions

    def own_map(self, kind: str) -> Path:
        return self._beside(f"_space-{self.record['OwnSpace']}", f"{kind}.nii.gz")

    @property
    def anatomy_source(self) -> str:
        files = " ".join(Path(path).name for path in self.record.get("Anatomy", []))
        extras = {"aparc": " with FreeSurfer's labels", "_label-thalamus": " with a drawn seed"}
        return str(self.record["OwnSpace"]) + "".join(
            v for k, v in extras.items() if k in files.lower()
        )

    @property
    def n_repeats(self) -> int:
        return int(self.record["Settings"]["repeats"]["count"])

    @property
    def stats_file(self) -> Path:
        return self._beside("", "stats.tsv")

    def stats(self) -> list[dict[str, str]]:
        rows = read_table(self.stats_file, ["index", "volume_mm3"])
        if not self.numbering:
            return rows
        by_number = dict(zip(self.numbering, rows, strict=True))
        return [
            by_number[n] | {key: row[key] for key in ("index", "name", "zone")}
            for n, row in enumerate(rows)
        ]


def recorded_settings(settings: Settings, zones: str) -> dict[str, Any]:
    """The settings that bear on a result of these zones, as JSON values."""
    changes: dict[str, Any] = {"tracking": settings.segmentation_tracking}
    if of_clusters := zones == settings.clusters.scheme:
        changes["repeats"] = RepeatSettings()
    unrelated = {"group", "fascicles"} | (set() if of_clusters else {"clusters"})
    return settings.model_copy(update=changes).model_dump(mode="json", exclude=unrelated)


def find_results(out_dir: Path, participant: str = "sub-*") -> list[Result]:
    sidecars = [
        path
        for level in ("", "ses-*/")
        for path in out_dir.glob(f"{participant}/{level}dwi/sub-*_seg-*_dseg.json")
    ]
    return [
        Result.read(path)
        for path in sorted(sidecars)
        if entities_of(path).get("space") not in _OWN_SPACES
    ]


def _comparable(result: Result, section: str) -> dict[str, str]:
    values = flattened(result.record.get(section, {}), section)
    return {key: str(value) for key, value in values.items() if not key.startswith(_FREE_TO_DIFFER)}


def _first_difference(results: Sequence[Result], section: str) -> str:
    first = _comparable(results[0], section)
    for other in results[1:]:
        values = _comparable(other, section)
        for key in (key for key in {**first, **values} if first.get(key) != values.get(key)):
            what = key.removeprefix("Settings.")
            sides = ((results[0], first), (other, values))
            return f"{what} is " + " but ".join(
                f"{v.get(key, 'unset')[:60]} for {r.name}" for r, v in sides
            )
    return ""


def unmet_request(results: Sequence[Result], settings: Settings) -> str:
    """The first setting that was asked for, and that one of the results was not made with."""
    for result in results:
        name, made = result.scheme.name, _comparable(result, "Settings")
        asked, usual = (
            flattened(recorded_settings(s, name), "Settings") for s in (settings, Settings())
        )
        for key, value in asked.items():
            if value != usual.get(key, value) and made.get(key, str(value)) != str(value):
                return (
                    f"{key.removeprefix('Settings.')} is {made[key]} for {result.name}, not {value}"
                )
    return ""


def pool_results(results: Sequence[Result], *, allow_mixed: bool) -> list[list[Result]]:
    """Split results by scheme, and check that those of each were made alike."""
    pools: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        pools[result.record["Scheme"]["name"]].append(result)
    for name, pool in pools.items():
        spaces = sorted({result.template_space for result in pool})
        clash = (
            f"they lie in {' and '.join(spaces)}"
            if len(spaces) > 1
            else _first_difference(pool, "Scheme")
        )
        if clash:
            raise InputError(
                f"The {name} results cannot be pooled: {clash}. Run them again alike, or "
                "--exclude some."
            )
        if difference := _first_difference(pool, "Settings"):
            if not allow_mixed:
                raise InputError(
                    f"The {name} results were made with different settings: {difference}. Run them "
                    "again alike, --exclude some, or pool them knowingly with "
                    "--allow-mixed-settings."
                )
            warn(f"Pooling {name} results of different settings: {difference}.")
        if other_software := _first_difference(pool, "Software"):
            warn(f"The {name} results were made with different software: {other_software}.")
        if len({result.anatomy_source for result in pool}) > 1:
            sources = "; ".join(sorted({result.anatomy_source for result in pool}))
            warn(
                f"The {name} results rest on different kinds of anatomy ({sources}), which biases "
                "their volumes."
            )
        names = {result.name for result in pool}
        for result in pool:
            if (shorter := result.name.rpartition("_")[0]) in names:
                warn(
                    f"{result.name} may be an earlier result of a part of {shorter}. If so, "
                    "--exclude it."
                )
        models = {
            str([r.record["Fit"].get("Settings", {}).get(k) for k in ("fibres", "diffusivity")])
            for r in pool
        }
        if len(models) > 1 and not difference:
            warn(
                f"The {name} results come from different models, chosen by their acquisitions: "
                "see fibres in the quality table."
            )
    return list(pools.values())
