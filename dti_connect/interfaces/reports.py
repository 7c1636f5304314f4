"""Interfaces that write the HTML reports. They are internal to the BIDS App's workflows."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from .base import Step, StepInputs, StepOutputs, ThreadedInputs, existing_file, existing_files

# The reports are imported where they are used, so that no other step has to load their libraries.


class _ReportOutputs(StepOutputs):
    report = existing_file("the report, as one HTML file")


class ReportParticipant(Step):
    """Write the QC report on a participant's results in the output folder."""

    output_spec = _ReportOutputs
    _always_run = True

    class input_spec(ThreadedInputs):
        out_dir = traits.Str(mandatory=True, desc="output folder of the BIDS App")
        participant = traits.Str(mandatory=True, desc="the participant's name, such as sub-01")
        after = existing_files("files that must be written before the report is made")

    def compute(self, folder: Path) -> dict[str, Any]:
        """Write the participant's report in the output folder, and return its path."""
        from ..report.participant import write_participant_report

        inputs = self.inputs
        out_dir = Path(inputs.out_dir)
        return {"report": write_participant_report(out_dir, inputs.participant, inputs.num_threads)}


class ReportGroup(Step):
    """Write the report on the group-level results of every target scheme."""

    output_spec = _ReportOutputs
    _always_run = True

    class input_spec(StepInputs):
        out_dir = traits.Str(mandatory=True, desc="output folder of the BIDS App")
        records = existing_files("PublishGroup's `record` for each target scheme", mandatory=True)
        stacks = existing_files("StackResults' `stack` for each target scheme", mandatory=True)

    def compute(self, folder: Path) -> dict[str, Any]:
        """Write the group report in the output folder, and return its path."""
        from ..report.group import write_group_report

        schemes = zip(map(Path, self.inputs.records), map(Path, self.inputs.stacks), strict=True)
        return {"report": write_group_report(Path(self.inputs.out_dir), list(schemes))}
