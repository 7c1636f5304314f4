"""Interfaces that pool participant results."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..cohort.matching import match_clusters
from ..cohort.stack import load_stack, read_stack, save_stack
from ..derivatives.atlases import write_atlas
from ..derivatives.group_tables import (
    PAIR_COLUMNS,
    describe_columns,
    matching_rows,
    measure_rows,
    quality_rows,
    reproducibility_rows,
)
from ..derivatives.outputs import beside, group_table
from ..derivatives.results import Result
from ..inputs.people import read_people
from ..io.files import write_json
from ..io.tables import write_table
from ..io.text import read_mapping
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


class _ResultsInputs(StepInputs):
    results = existing_files(
        "the dseg.json in template space of each scan, all of one scheme", mandatory=True, minlen=1
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _StackInputs(_ResultsInputs):
    stack = required_file("the same results, from StackResults")


class _GroupStep(Step):
    def results(self) -> list[Result]:
        results = list(map(Result.read, self.inputs.results))
        if not (results[0].scheme.data_driven and hasattr(self.inputs, "stack")):
            return results
        numbering = np.load(Path(self.inputs.stack).with_name(_NUMBERING)).tolist()
        return [replace(r, numbering=n) for r, n in zip(results, numbering, strict=True)]

    def write_tables(
        self, tables: dict[str, Any], folder: Path, own_columns: dict[str, Any]
    ) -> list[Path]:
        scheme, files = Result.read(self.inputs.results[0]).scheme.name, []
        for name, rows in tables.items():
            columns = PAIR_COLUMNS if name == "pairs" else list(rows[0])
            table = write_table(folder / group_table(name, scheme), rows, columns)
            dictionary = describe_columns(columns, own_columns)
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
        threshold = self.inputs.threshold
        files = write_atlas(results, stack, "cohort", threshold, folder)
        for name, people in self.inputs.groups.items():
            rows = [n for n, result in enumerate(results) if result.participant in people]
            members = [results[n] for n in rows]
            files += write_atlas(members, stack.rows(rows), name, threshold, folder)
        return {"files": files}


class TabulateMeasures(_GroupStep):
    """Write one tidy table of all parcels' measures, and one of each scan's quality."""

    output_spec = _FilesOutputs

    class input_spec(_StackInputs):
        participants = existing_file("participants.tsv")
        participants_json = existing_file("its data dictionary")
        missing = traits.List(
            traits.Str(), usedefault=True, desc="people who should have had a result"
        )

    def compute(self, folder: Path) -> dict[str, Any]:
        results, dictionary = self.results(), self.optional("participants_json")
        quality = quality_rows(results, load_stack(self.inputs.stack), self.inputs.missing)
        measures = measure_rows(results, quality, read_people(self.optional("participants")))
        tables = {"measures": measures, "quality": quality}
        if results[0].numbering:
            tables["matching"] = matching_rows(results)
        own_columns = read_mapping(dictionary) if dictionary else {}
        return {"files": self.write_tables(tables, folder, own_columns)}


class MeasureReproducibility(_GroupStep):
    """Compare the repeats of each scan, the scans of each person, and the people."""

    input_spec = _StackInputs
    output_spec = _FilesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        tables = reproducibility_rows(
            self.results(), load_stack(self.inputs.stack), self.inputs.num_threads
        )
        return {"files": self.write_tables(tables, folder, {})}
