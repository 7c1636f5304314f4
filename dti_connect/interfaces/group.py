"""Interfaces that pool participant results."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..cohort.matching import match_clusters
from ..cohort.reproducibility import Row
from ..cohort.stack import Stack, load_stack, read_stack, save_stack
from ..derivatives.atlases import write_atlas, write_common_paths
from ..derivatives.common_paths import mean_paths, measure_common_paths
from ..derivatives.comparisons import (
    COMPARISON_COLUMNS,
    DEVIATION_COLUMNS,
    comparison_rows,
    deviation_rows,
    write_voxelwise,
)
from ..derivatives.group_tables import (
    PAIR_COLUMNS,
    describe_columns,
    matching_rows,
    quality_rows,
    reproducibility_rows,
)
from ..derivatives.measure_tables import icc_rows, long_rows, parcel_rows, wide_rows
from ..derivatives.outputs import beside, group_table
from ..derivatives.results import Result
from ..derivatives.scan_table import tabulate_scans
from ..group_stats.design import Design
from ..inputs.people import read_dictionaries, read_people, read_sessions
from ..io.files import write_json
from ..io.tables import read_own_table, write_table
from .base import (
    DEFAULTS,
    Step,
    StepInputs,
    StepOutputs,
    existing_file,
    existing_files,
    required_file,
)

_NUMBERING = "numbering.npy"
"""Beside the stack of clusters: how each result's were renumbered."""
_RAW = "raw.npz"
"""Beside the stack: the raw proportions of the results that have them."""


class _ResultsInputs(StepInputs):
    results = existing_files(
        "the dseg.json in template space of each scan, all of one scheme", mandatory=True, minlen=1
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _StackInputs(_ResultsInputs):
    stack = required_file("the same results, from StackResults")


class _MeasuresInputs(_StackInputs):
    common = existing_file("everyone's measures in the common paths, from MeasureCommonPaths")


class _GroupStep(Step):
    def raw(self) -> Stack | None:
        path = Path(self.inputs.stack).with_name(_RAW)
        return load_stack(path) if path.exists() else None

    def parcel_rows(self, results: list[Result]) -> list[list[Row]]:
        path = self.optional("common")
        return parcel_rows(results, json.loads(Path(path).read_bytes()) if path else [])

    def results(self) -> list[Result]:
        results = list(map(Result.read, self.inputs.results))
        if not (results[0].scheme.data_driven and hasattr(self.inputs, "stack")):
            return results
        numbering = np.load(Path(self.inputs.stack).with_name(_NUMBERING)).tolist()
        return [replace(r, numbering=n) for r, n in zip(results, numbering, strict=True)]

    def write_tables(
        self, tables: dict[str, Any], folder: Path, own_columns: dict[str, Any]
    ) -> list[Path]:
        scheme, files = Result.read(self.inputs.results[0]).scheme, []
        parcels = [row["name"] for row in scheme.parcels()]
        for name, rows in tables.items():
            columns = PAIR_COLUMNS if name == "pairs" else list(rows[0])
            table = write_table(folder / group_table(name, scheme.name), rows, columns)
            dictionary = describe_columns(columns, parcels, own_columns)
            files += [table, write_json(beside(table, ".json"), dictionary)]
        return files


class StackResults(_GroupStep):
    """Read every result's maps in template space, once, into a compact file; match any clusters."""

    input_spec = _ResultsInputs

    class output_spec(StepOutputs):
        stack = existing_file("a work file")

    def compute(self, folder: Path) -> dict[str, Any]:
        results = self.results()
        labels, shares = zip(*(result.images() for result in results), strict=True)
        stack = read_stack(labels, shares, self.inputs.num_threads)
        if results[0].scheme.data_driven:
            np.save(folder / _NUMBERING, numbering := match_clusters(stack))
            stack = stack.renumbered(numbering)
            save_stack(stack, folder / _RAW)
        elif raw := list(filter(None, (result.raw_proportions() for result in results))):
            save_stack(read_stack((), raw, self.inputs.num_threads), folder / _RAW)
        return {"stack": save_stack(stack, folder / "stack.npz")}


class _FilesOutputs(StepOutputs):
    files = existing_files("under their BIDS names")


class BuildAtlas(_GroupStep):
    """Build the atlas of the cohort, and of each group. Each person counts once."""

    output_spec = _FilesOutputs

    class input_spec(_StackInputs):
        groups = traits.Dict(usedefault=True, desc="the people of each further atlas, by its name")
        threshold = traits.Float(DEFAULTS.group.threshold, usedefault=True, desc="of proportions")

    def compute(self, folder: Path) -> dict[str, Any]:
        results, stack = self.results(), load_stack(self.inputs.stack)
        raw, threshold = self.raw(), self.inputs.threshold
        files = write_atlas(results, stack, raw, "cohort", threshold, folder)
        with_raw = [result for result in results if result.raw_proportions()]
        for name, people in self.inputs.groups.items():
            rows = [n for n, result in enumerate(results) if result.participant in people]
            own = raw and raw.rows([n for n, r in enumerate(with_raw) if r.participant in people])
            members = [results[n] for n in rows]
            files += write_atlas(members, stack.rows(rows), own, name, threshold, folder)
        return {"files": files}


class MeasureCommonPaths(_GroupStep):
    """Average everyone's paths, and measure each scan along those."""

    input_spec = _ResultsInputs

    class output_spec(_FilesOutputs):
        common = existing_file("a work file of the measures")

    def compute(self, folder: Path) -> dict[str, Any]:
        results, n_threads = self.results(), self.inputs.num_threads
        if not (paths := mean_paths(results, n_threads)):
            return {"files": []}
        common = folder / "common.json"
        common.write_text(json.dumps(measure_common_paths(results, paths, n_threads)))
        return {"files": write_common_paths(results, paths, folder), "common": common}


class TabulateMeasures(_GroupStep):
    """Write a long and a wide table of all parcels' measures, and one of each scan's quality."""

    class output_spec(_FilesOutputs):
        wide = existing_file("the one with a row for each scan")

    class input_spec(_MeasuresInputs):
        participants = existing_file("participants.tsv")
        participants_json = existing_file("its data dictionary")
        sessions = existing_files("each sessions.tsv", usedefault=True)
        sessions_json = existing_file("their data dictionary")
        missing = traits.List(
            traits.Str(), usedefault=True, desc="people who should have had a result"
        )

    def compute(self, folder: Path) -> dict[str, Any]:
        results, people = self.results(), read_people(self.optional("participants"))
        quality = quality_rows(results, load_stack(self.inputs.stack), self.inputs.missing)
        scans = tabulate_scans(results, people, read_sessions(self.inputs.sessions))
        parcels = self.parcel_rows(results)
        tables = {
            "wide": wide_rows(parcels, quality, scans.rows),
            "measures": long_rows(parcels, quality, people),
            "quality": quality,
        }
        if results[0].numbering:
            tables["matching"] = matching_rows(results)
        own_columns = read_dictionaries(map(self.optional, ("sessions_json", "participants_json")))
        files = self.write_tables(tables, folder, own_columns)
        return {"files": files, "wide": files[0]}


class _TestInputs(_StackInputs):
    wide = required_file("the table with a row for each scan, from TabulateMeasures")
    design = traits.Dict(mandatory=True, desc="a Design, as dataclasses.asdict gives it")
    measures = traits.List(traits.Str(), mandatory=True, desc="the measures to test")


class _TestStep(_GroupStep):
    output_spec = _FilesOutputs

    def write_results(
        self, name: str, rows: list[Row], meanings: dict[str, str], folder: Path
    ) -> list[Path]:
        """Write a table of results, and its data dictionary with these `meanings` of its own."""
        scheme = Result.read(self.inputs.results[0]).scheme
        table = write_table(folder / group_table(name, scheme.name), rows)
        dictionary = describe_columns(rows[0], [], {})
        dictionary |= {column: {"Description": meaning} for column, meaning in meanings.items()}
        return [table, write_json(beside(table, ".json"), dictionary)]


class CompareGroups(_TestStep):
    """Estimate the effect of a group, a score or a visit on each measure and on each voxel."""

    class input_spec(_TestInputs):
        permutations = traits.Int(DEFAULTS.group.permutations, usedefault=True)
        random_seed = traits.Int(DEFAULTS.random_seed, usedefault=True)

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        results = self.results()
        design = Design.from_dict(inputs.design)
        resampling = {"permutations": inputs.permutations, "random_seed": inputs.random_seed}
        wide = read_own_table(inputs.wide, ["participant_id"])
        parcels = results[0].scheme.parcels()
        rows = comparison_rows(wide, parcels, inputs.measures, design, **resampling)
        tables = self.write_results("comparison", rows, COMPARISON_COLUMNS, folder)
        maps = write_voxelwise(results, self.raw(), design, folder=folder, **resampling)
        return {"files": tables + maps}


class MeasureDeviations(_TestStep):
    """Set each participant's measures against those of the controls."""

    input_spec = _TestInputs

    def compute(self, folder: Path) -> dict[str, Any]:
        wide = read_own_table(self.inputs.wide, ["participant_id"])
        parcels = Result.read(self.inputs.results[0]).scheme.parcels()
        design = Design.from_dict(self.inputs.design)
        rows = deviation_rows(wide, parcels, self.inputs.measures, design)
        return {"files": self.write_results("deviations", rows, DEVIATION_COLUMNS, folder)}


class MeasureReproducibility(_GroupStep):
    """Compare the repeats of each scan, the scans of each person, and the people."""

    input_spec = _MeasuresInputs
    output_spec = _FilesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        results, stack = self.results(), load_stack(self.inputs.stack)
        tables = reproducibility_rows(results, stack, self.inputs.num_threads)
        tables["icc"] = icc_rows(results, self.parcel_rows(results))
        return {"files": self.write_tables(tables, folder, {})}
