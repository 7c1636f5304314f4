"""The group report."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow

from ..anatomy.default_atlas import template_file
from ..cohort.stack import Stack, load_stack
from ..derivatives.atlases import read_atlas
from ..derivatives.comparisons import ALPHA
from ..derivatives.ledger import Ledger
from ..derivatives.outputs import OF_ATLAS, OF_VOXELS, beside, group_table
from ..io.naming import entities_of
from ..io.nifti import load_image, load_labels, load_volume, read_volumes
from ..io.tables import MISSING, read_own_table, read_table
from ..io.text import read_mapping
from ..space.images import Image
from ..space.resampling import resample
from ..wording import counted
from .charts import measure_chart, pairs_chart
from .deviations import describe_deviation_table
from .effects import describe_effects
from .pages import write_page
from .scenes import Scene
from .slices import AXIAL, Picture, rgb

_CHARTED = {"connection": "connection", "path_fa": "FA along the path", "volume_mm3": "volume, mm³"}
_REPEATED = ("connection", "path_fa", "common_fa", "path_md", "raw_volume_mm3")


def _pair_matrix(path: Path, people: Sequence[str]) -> NDArray[np.floating]:
    """The overlap of each two people, averaged over the hemispheres. The table can be huge."""
    place = {name: n for n, name in enumerate(people)}
    sums, counts = np.zeros((2, len(people), len(people)))
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if row["design"] == "between_people" and row["obp_unweighted"] != "n/a":
                pair = tuple(place[row[key].partition("_")[0]] for key in ("first", "second"))
                sums[pair] += float(row["obp_unweighted"])
                counts[pair] += 1
    return (sums + sums.T) / np.where(counts + counts.T, counts + counts.T, np.nan)


def _same_slices(
    stack: Stack, scene: Scene, colours: NDArray[np.floating]
) -> tuple[Any, list[bytes]]:
    """One background, and each result's labels as a tiny transparent picture to lay over it."""
    background = scene.near(200).cut(AXIAL, scene.centre[2]).grey(scene.anatomy, scene.white)
    cut = scene.near(100).cut(AXIAL, scene.centre[2])
    columns = cut.sample(stack.image(np.arange(1, len(stack.voxels) + 1)))
    # A palette has 256 entries, and there are never more distinct colours.
    palette, entry = np.unique(
        np.rint(255 * colours[1:]).astype(np.uint8), axis=0, return_inverse=True
    )
    entries, pictures = np.append(0, entry.ravel() % 255 + 1).astype(np.uint8), []
    for labels in stack.labels:
        picture, buffer = Pillow.fromarray(entries[np.append(0, labels)[columns]]), io.BytesIO()
        picture.putpalette(bytes(3) + palette[:255].tobytes())
        picture.save(buffer, "PNG", transparency=0)
        pictures.append(buffer.getvalue())
    return background.picture(), pictures


def _significant_voxels(
    logp_files: Sequence[Path], parcels: Sequence[dict[str, str]], scene: Scene, inside: Image
) -> dict[str, Picture]:
    """Return a picture of each parcel that has significant voxels in a contrast, by its caption."""
    pictures: dict[str, Picture] = {}
    for path in logp_files:
        contrast = read_mapping(beside(path, ".json"))["Contrast"]
        for parcel, volume in zip(parcels, read_volumes(path), strict=True):
            found = resample(volume, inside.grid, 0).data > -np.log10(ALPHA)
            if found.any():
                caption = f"{parcel['name']}: {counted(found.sum(), 'voxel')}"
                caption += f", {contrast}" * (len(logp_files) > 1)
                mask = inside.with_data(found)
                pictures |= scene.each_at_its_peak({caption: mask.with_data(1.0 * found)}, mask)
    return pictures


def _measure_charts(rows: Sequence[dict[str, str]], colours: dict[str, str]) -> list[bytes]:
    charts = []
    for measure, label in _CHARTED.items():
        values: dict[tuple[str, str], list[float]] = defaultdict(list)
        for row in (row for row in rows if row[measure] != MISSING):
            values[row["zone"], row["hemisphere"]].append(float(row[measure]))
        if values:
            charts.append(measure_chart(values, colours, label))
    return charts


def _atlas_pictures(
    dseg: Path, stack: Stack, others: Sequence[Path], files: Sequence[Path]
) -> dict[str, Any]:
    record, rows = read_mapping(beside(dseg, ".json")), read_table(beside(dseg, ".tsv"), ["zone"])
    inside = stack.image(np.ones(len(stack.voxels), bool))
    colours = rgb([row["color"] for row in rows])
    template = Path(record["Settings"]["anatomy"]["template"] or template_file())
    scene = Scene(
        load_volume(template) if template.exists() else inside.with_data(0.0 * inside.data), inside
    )
    labels = resample(load_labels(dseg), inside.grid, 0)
    labelled = labels.with_data(labels.data > 0)
    stem = str(dseg).removesuffix("dseg.nii.gz")
    agreement = resample(load_volume(stem + OF_ATLAS["agreement"].pattern), inside.grid, 0)
    zones: dict[str, Image] = {}
    if labelled.data.any():
        frequency = read_atlas(dseg).frequency
        both = frequency.data.reshape(*frequency.grid.shape, 2, -1).sum(axis=3)
        for row, volume in zip(rows, np.moveaxis(both, 3, 0), strict=False):
            if volume.any():
                zones[row["zone"]] = resample(frequency.with_data(volume), inside.grid, 0)
    background, slices = _same_slices(stack, scene, colours)
    paths = (path for path in files if path.name.endswith(OF_ATLAS["paths"].pattern))
    logp = [path for path in files if path.name.endswith(OF_VOXELS["logp"].pattern)]
    return {
        "paths": next((scene.paths(load_image(path), colours) for path in paths), None),
        "voxelwise": _significant_voxels(logp, rows, scene, inside) if logp else None,
        "space": entities_of(dseg)["tpl"],
        "proportions": read_mapping(stem + "probseg.json")["Proportions"],
        "threshold": record["Threshold"],
        "legend": {row["zone"]: row["color"] for row in rows},
        "planes": scene.planes(labels, colours),
        "mosaic": scene.mosaic(labels, colours),
        "zones": scene.each_at_its_peak(zones, inside),
        "agreement": scene.shaded(
            agreement.with_data(agreement.data / len(record["Participants"])), labelled
        ),
        "groups": {
            entities_of(path)["atlas"]: scene.planes(load_labels(path), colours)
            for path in others[:20]
        },
        "background": background,
        "slices": slices,
    }


def _section(out_dir: Path, record_file: Path, stack_file: Path) -> dict[str, Any]:
    record, scheme = read_mapping(record_file), entities_of(record_file)["seg"]

    def table(name: str) -> list[dict[str, str]]:
        return read_own_table(
            out_dir / group_table(name, scheme),
            ["zone" if name in ("icc", "comparison", "deviations") else "scan"],
        )

    files = [out_dir / name for name in record["Files"]]
    cohort, *others = (path for path in files if path.name.endswith("_dseg.nii.gz"))
    atlas, quality = (
        _atlas_pictures(cohort, load_stack(stack_file), others, files),
        table("quality"),
    )
    effects = None
    if compared := record.get("Comparison"):
        effects = describe_effects(compared, table("comparison"), table("wide"), atlas["legend"])
    deviations = None
    if against_controls := record.get("Deviations"):
        deviations = describe_deviation_table(against_controls, table("deviations"))
    people = list(dict.fromkeys(scan.partition("_")[0] for scan in record["Scans"]))
    overlap = table("overlap")
    pairs = (
        _pair_matrix(out_dir / group_table("pairs", scheme), people) if len(people) > 1 else None
    )
    return {
        "scheme": scheme,
        "people": people,
        "record": record,
        "atlas": atlas,
        "scans": list(zip(quality, atlas["slices"], strict=False)),
        "n_warned": sum(row["n_warnings"] not in ("0", "n/a") for row in quality),
        "flagged": [row for row in quality if row["flags"] != "none"],
        "effects": effects,
        "deviations": deviations,
        "measures": _measure_charts(table("measures"), atlas["legend"]),
        "pairs": None if pairs is None else pairs_chart(pairs, people),
        "overlap": sorted((r for r in overlap if r["n_results"] != "1"), key=lambda r: r["design"]),
        "parcels": [
            r for r in table("parcels") if r["design"] == "between_people" and len(people) > 1
        ],
        "icc": [row for row in table("icc") if row["n_people"] != "0"],
        "repeated": {measure: f"{measure}_" for measure in _REPEATED} | {"volume_mm3": ""},
    }


def write_group_report(out_dir: Path, pools: Sequence[tuple[Path, Path]]) -> Path:
    """`pools` holds, for each scheme, its record in ``group/`` and its stack."""
    ledger, sections = Ledger(out_dir), [_section(out_dir, *pool) for pool in pools]
    excluded = [entities_of(Path(name)).items() for name in sections[0]["record"]["Excluded"]]
    return write_page(
        ledger.report_of("group"),
        "group.html",
        title="Group",
        sections=sections,
        failures=[
            f
            for f in ledger.failures()
            if not any(entities_of(Path(f.scan)).items() >= name for name in excluded)
        ],
        reports={path.stem for path in out_dir.glob("sub-*.html")},
    )
