"""Interfaces that write the reports. They are internal to the BIDS App's workflows."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from .base import Step, StepInputs, StepOutputs, existing_file, existing_files

# The reports are imported where they are used: every other step would pay for their libraries.


class _ReportOutputs(StepOutputs):
    report = existing_file("one HTML file")


class ReportParticipant(Step):
    output_spec = _ReportOutputs
    _always_run = True

    class input_spec(StepInputs):
        out_dir = traits.Str(mandatory=True)
        participant = traits.Str(mandatory=True, desc="with sub-")
        after = existing_files("what must be written first")

    def compute(self, folder: Path) -> dict[str, Any]:
        from ..report.participant import write_participant_report

        out_dir = Path(self.inputs.out_dir)
        return {"report": write_participant_report(out_dir, self.inputs.participant)}


class ReportGroup(Step):
    output_spec = _ReportOutputs
    _always_run = True

    class input_spec(StepInputs):
        out_dir = traits.Str(mandatory=True)
        records = existing_files("of each scheme, from PublishGroup", mandatory=True)
        stacks = existing_files("of each scheme, from StackResults", mandatory=True)

    def compute(self, folder: Path) -> dict[str, Any]:
        from ..report.group import write_group_report

        pools = zip(map(Path, self.inputs.records), map(Path, self.inputs.stacks), strict=True)
        return {"report": write_group_report(Path(self.inputs.out_dir), list(pools))}
