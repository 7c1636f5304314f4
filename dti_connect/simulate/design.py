"""The settings of a simulated cohort: its participants, and how they are scanned."""

from typing import Literal, Self

from pydantic import model_validator

from ..declarations import Section, setting

ZONES = ("prefrontal", "premotor", "motor", "somatosensory", "parietal", "occipital", "temporal")


class CohortDesign(Section):
    """The participants of a simulated cohort, any damage to their pathways, and their scans."""

    people: int = setting(3, "--people N", "the number of participants", ge=1, le=9999)
    rescanned: int = setting(
        1, "--rescanned N", "give the first N participants a second session", ge=0
    )
    without_t1w: int = setting(0, "--without-t1w N", "give the last N participants no T1w", ge=0)
    patients: int = setting(0, "--patients N", "damage a pathway in the last N participants", ge=0)
    damage: Literal["weakened", "lesion"] = setting(
        "weakened",
        "--damage",
        "how the pathway is damaged: weakened removes some fibres all along it, and lesion removes "
        "all fibres in a sphere halfway along it",
    )
    pathway: str = setting(
        "L_motor",
        "--pathway NAME",
        "the pathway to damage, named like a parcel of behrens7",
        pattern=rf"^[LR]_({'|'.join(ZONES)})$",
    )
    severity: float = setting(
        0.3,
        "--severity SHARE",
        "the share of the pathway's fibres that are lost, or of a lesion radius of 15 mm",
        gt=0,
        le=1,
    )
    voxel_mm: float = setting(
        2.0, "--voxel-mm MM", "the voxel size of the diffusion scans", ge=1, le=4
    )
    directions: int = setting(
        24, "--directions N", "the number of gradient directions on each shell", ge=6, le=1000
    )
    shells: tuple[float, ...] = setting(
        (1000,), "--shells B", "the b-value of each shell, in s/mm^2", min_length=1
    )
    unweighted: int = setting(3, "--unweighted N", "the number of b=0 volumes", ge=1, le=100)
    snr: float = setting(25.0, "--snr N", "the signal-to-noise ratio of white matter at b=0", gt=0)
    random_seed: int = setting(
        0, "--random-seed N", "the seed of the random number generator", ge=0
    )

    @model_validator(mode="after")
    def _check_number_of_patients(self) -> Self:
        if self.patients > self.people:
            raise ValueError(
                "there are more patients than participants. Raise --people, which counts the "
                "patients too."
            )
        return self

    @property
    def damaged_parcel(self) -> int:
        """Return the label, in behrens7, of the parcel whose pathway is damaged in patients."""
        side, _, target = self.pathway.partition("_")
        return "LR".index(side) * len(ZONES) + ZONES.index(target) + 1
