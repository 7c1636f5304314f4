"""Write a simulated cohort as a BIDS dataset, with its true parcels."""

import tempfile
from pathlib import Path

import numpy as np

from .._version import __version__
from ..anatomy.zones import load_scheme
from ..errors import InputError
from ..io.files import PathLike, write_json, write_text
from ..io.gradients import write_bvals_bvecs
from ..io.nifti import save_image, save_volumes
from ..io.tables import write_table
from ..parallel import Progress, available_cpus, map_chunks
from ..space.images import Affine
from .design import CohortDesign
from .head import template_head
from .participant import SimulatedParticipant, random_pose, scanner_grid
from .signal import spiral_gradients

TRUTH = Path("derivatives/truth")
"""The folder, inside a simulated dataset, of its true parcels and lesion masks."""
_MAX_THREADS = 4
"""Each thread holds about a gigabyte."""


def truth_file(dataset: PathLike, label: str) -> Path:
    """Return the path of a simulated participant's true parcels, on their anatomical reference."""
    return Path(dataset) / TRUTH / f"sub-{label}/anat/sub-{label}_seg-behrens7_dseg.nii.gz"


def _is_patient(number: int, design: CohortDesign) -> bool:
    return number > design.people - design.patients


def _draw_participant(
    number: int, design: CohortDesign, rng: np.random.Generator
) -> SimulatedParticipant:
    healthy = SimulatedParticipant.draw(rng).varied(rng)
    if not _is_patient(number, design):
        return healthy
    if design.damage == "lesion":
        return healthy.lesioned(design.damaged_parcel, design.severity)
    return healthy.weakened(design.damaged_parcel, design.severity)


def _write_dwi(
    stem: Path,
    participant: SimulatedParticipant,
    pose: Affine,
    design: CohortDesign,
    rng: np.random.Generator,
) -> None:
    """Simulate one diffusion scan, and write its image, b-values and b-vectors."""
    gradients = spiral_gradients(design.directions, design.shells, design.unweighted)
    grid = scanner_grid(design.voxel_mm)
    volumes = participant.dwi_volumes(gradients, grid, pose, design.snr, rng)
    shape = (*grid.shape, len(gradients))
    save_volumes(map(np.rint, volumes), shape, np.int16, grid.affine, f"{stem}.nii.gz")
    write_bvals_bvecs(gradients, f"{stem}.bval", f"{stem}.bvec", grid.affine)


def _write_participant(root: Path, number: int, design: CohortDesign) -> str:
    """Simulate the participant with this number (from 1), write their files, and return a label."""
    rng = np.random.default_rng([design.random_seed, number])
    label = f"{number:02d}"
    participant = _draw_participant(number, design, rng)
    n_sessions = 2 if number <= design.rescanned else 1
    has_t1w = number <= design.people - design.without_t1w
    for session in range(1, n_sessions + 1):
        folder = f"sub-{label}/ses-{session}"
        name = f"sub-{label}_ses-{session}"
        pose = random_pose(rng, degrees=7, mm=5)
        _write_dwi(root / folder / f"dwi/{name}_dwi", participant, pose, design, rng)
        if session > 1:
            continue
        # The truth is in the space of the anatomical reference: the T1w, or else the first scan.
        if has_t1w:
            pose = pose @ random_pose(rng, degrees=3, mm=2)
            t1w = participant.t1w(pose, rng)
            t1w_file = root / folder / f"anat/{name}_T1w.nii.gz"
            save_image(t1w.with_data(t1w.data.astype(np.int16)), t1w_file)
        if participant.lesion_sphere:
            lesion_file = root / TRUTH / folder / f"anat/{name}_label-L_mask.nii.gz"
            save_image(participant.lesion(pose), lesion_file)
        save_image(participant.parcels(pose), truth_file(root, label))
    return label


def _write_dataset_files(root: Path, labels: list[str], design: CohortDesign) -> None:
    """Write the files that describe the whole dataset, such as ``participants.tsv``."""
    common = {
        "BIDSVersion": "1.11.0",
        "GeneratedBy": [{"Name": "dti-connect", "Version": __version__}],
    }
    write_json(
        root / "dataset_description.json",
        {"Name": "Simulated cohort", "DatasetType": "raw", **common, "Design": design.model_dump()},
    )
    write_json(
        root / TRUTH / "dataset_description.json",
        {"Name": "True parcels of a simulated cohort", "DatasetType": "derivative", **common},
    )
    write_table(root / TRUTH / "seg-behrens7_dseg.tsv", load_scheme("behrens7").parcels())
    rows = [{"participant_id": f"sub-{label}"} for label in labels]
    if design.patients:
        for number, row in enumerate(rows, 1):
            row["group"] = "patient" if _is_patient(number, design) else "control"
        write_json(root / "participants.json", {"group": {"Description": "Control or patient."}})
    write_table(root / "participants.tsv", rows)
    write_text(
        root / "README",
        "Simulated by dti-connect: these are not scans of people.\n"
        "The anatomy is warped from the MNI152 template (copyright Louis Collins, McGill\n"
        "University) and the Harvard-Oxford atlas (CC BY-SA 4.0), and is under their licences.\n"
        "The true parcels, and any lesion masks, are in derivatives/truth.\n",
    )


def simulate_cohort(
    folder: PathLike,
    design: CohortDesign | None = None,
    *,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> Path:
    """Simulate a cohort, and write it as a BIDS dataset with its true parcels.

    Parameters
    ----------
    folder : str or path
        Where to write the dataset. It must be absent or empty, and is filled only on success.
    design : CohortDesign, optional
        The participants and the acquisition.
    n_threads : int, optional
        How many participants to simulate at once. At most four are.
    progress : callable, optional
        Called with the number of participants that are done, and their total.

    Returns
    -------
    Path
        The folder.
    """
    folder = Path(folder)
    design = design or CohortDesign()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not empty. Choose a new folder for the simulated cohort.")
    folder.absolute().parent.mkdir(parents=True, exist_ok=True)
    template_head()  # fill its cache once, before the threads ask for it
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.absolute().parent) as staging:
        root = Path(staging) / "bids"
        labels = []
        numbers = range(1, design.people + 1)
        threads = min(n_threads or available_cpus(), _MAX_THREADS)
        for label in map_chunks(lambda n: _write_participant(root, n, design), numbers, threads):
            labels.append(label)
            if progress:
                progress(len(labels), design.people)
        _write_dataset_files(root, labels, design)
        root.replace(folder.resolve())
    return folder
