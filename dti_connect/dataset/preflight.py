"""Check every input before any computing starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import InputError
from ..io.nifti import inspect_image
from ..io.scans import require_fittable
from .inputs import Participant, ScanInputs


@dataclass(frozen=True)
class Failure:
    name: str
    """Of the scan or participant."""
    message: str


def _check_scan(scan: ScanInputs, siblings: Sequence[ScanInputs]) -> None:
    if twins := [
        other.files.dwi for other in siblings if other.name == scan.name and other != scan
    ]:
        raise InputError(f"{scan.files.dwi} and {twins[0]} are the same scan twice. Remove one.")
    require_fittable(scan.files.inspect()[1], scan.files.dwi)


def _check_anatomy(participant: Participant) -> None:
    if participant.t1w and (n_volumes := inspect_image(participant.t1w)[1]) > 1:
        raise InputError(f"{participant.t1w} has {n_volumes} volumes, but a T1w must have one.")


def check_participants(
    participants: Sequence[Participant],
) -> tuple[list[Participant], list[Failure]]:
    """Return the participants with the scans that can run, and why each other scan cannot."""
    ready, failures = [], []
    for participant in participants:
        scans = []
        for scan in participant.scans:
            try:
                _check_scan(scan, participant.scans)
                _check_anatomy(participant)
                scans.append(scan)
            except InputError as error:
                failures.append(Failure(scan.name, str(error)))
        if not scans:
            continue
        anatomy_scan = participant.anatomy_scan
        if anatomy_scan and anatomy_scan not in scans:
            try:
                _check_scan(anatomy_scan, participant.scans)
            except InputError:
                anatomy_scan = scans[0]
        ready.append(replace(participant, scans=tuple(scans), anatomy_scan=anatomy_scan))
    return ready, failures
