"""Interfaces that pool participant results."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from ..cohort.matching import match_clusters
from ..cohort.stack import load_stack, read_stack, save_stack
from ..dataset.atlases import write_atlas
from ..dataset.derivatives import publish_group
from ..dataset.dictionary import PAIR_COLUMNS, describe_columns
from ..dataset.group_tables import matching_rows, measure_rows, quality_rows, reproducibility_rows
from ..dataset.people import read_people
from ..dataset.results import Result
from ..io.files import write_json
from ..io.tables import write_table
from ..io.text import read_mapping
from .base import Step, StepInputs, StepOutputs, existing_file, existing_files, required_file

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
        stem, files = folder / f"group/seg-{Result.read(self.inputs.results[0]).scheme.name}", []
        for name, rows in tables.items():
            columns = PAIR_COLUMNS if name == "pairs" else list(rows[0])
            files.append(write_table(f"{stem}_{name}.tsv", rows, columns))
            files.append(write_json(f"{stem}_{name}.json", describe_columns(columns, own_columns)))
        return files


class _StackOutputs(StepOutputs):
    stack = existing_file("a work file")


class StackResults(_GroupStep):
    """Read every result's maps in template space, once, into a compact file; match any clusters."""

    input_spec = _ResultsInputs
    output_spec = _StackOutputs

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


class _AtlasInputs(_StackInputs):
    groups = traits.Dict(usedefault=True, desc="the people of each further atlas, by its name")
    threshold = traits.Float(0.25, usedefault=True, desc="the proportion that counts as connected")


class BuildAtlas(_GroupStep):
    """Build the atlas of the cohort, and of each group. Each person counts once."""

    input_spec = _AtlasInputs
    output_spec = _FilesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        results, stack, threshold = (
            self.results(),
            load_stack(self.inputs.stack),
            self.inputs.threshold,
        )
        files = write_atlas(results, stack, "cohort", threshold, folder)
        for name, people in self.inputs.groups.items():
            rows = [n for n, result in enumerate(results) if result.participant in people]
            files += write_atlas(
                [results[n] for n in rows], stack.rows(rows), name, threshold, folder
            )
        return {"files": files}


class _MeasuresInputs(_StackInputs):
    participants = existing_file("participants.tsv")
    participants_json = existing_file("its data dictionary")
    missing = traits.List(traits.Str(), usedefault=True, desc="people who should have had a result")


class TabulateMeasures(_GroupStep):
    """Write one tidy table of all parcels' measures, and one of each scan's quality."""

    input_spec = _MeasuresInputs
    output_spec = _FilesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        results, dictionary = self.results(), self.optional("participants_json")
        quality = quality_rows(results, load_stack(self.inputs.stack), self.inputs.missing)
        measures = measure_rows(results, quality, read_people(self.optional("participants")))
        tables = {"measures": measures, "quality": quality}
        if results[0].numbering:
            tables["matching"] = matching_rows(results)
        return {
            "files": self.write_tables(
                tables, folder, read_mapping(dictionary) if dictionary else {}
            )
        }


class MeasureReproducibility(_GroupStep):
    """Compare the repeats of each scan, the scans of each person, and the people."""

    input_spec = _StackInputs
    output_spec = _FilesOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        tables = reproducibility_rows(
            self.results(), load_stack(self.inputs.stack), self.inputs.num_threads
        )
        return {"files": self.write_tables(tables, folder, {})}


class _PublishInputs(StepInputs):
    out_dir = traits.Str(mandatory=True)
    scheme = traits.Str(mandatory=True)
    files = existing_files("from the other steps", mandatory=True)
    provenance = traits.Dict(usedefault=True)
    warnings = traits.List(traits.Str(), usedefault=True)


class _PublishOutputs(_FilesOutputs):
    record = existing_file("the list of the files, and what they were made from")


class PublishGroup(Step):
    input_spec = _PublishInputs
    output_spec = _PublishOutputs
    cpu_seconds = 1
    _always_run = True

    def compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        warnings = [*inputs.provenance.get("Warnings", []), *inputs.warnings]
        provenance = {**inputs.provenance, "Warnings": list(dict.fromkeys(warnings))}
        files = publish_group(
            Path(inputs.out_dir), inputs.scheme, list(map(Path, inputs.files)), provenance
        )
        return {"files": files, "record": files[-1]}
