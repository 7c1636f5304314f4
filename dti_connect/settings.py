"""Every choice that changes a result, as frozen and validated objects."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class FitSettings(_Section):
    """How fibre directions are estimated."""

    model: Literal["sticks"] = "sticks"
    fibres: int | None = Field(default=None, ge=1, le=3)
    """Sticks in each voxel. None chooses from the number of directions."""
    diffusivity: Literal["single", "gamma"] | None = None
    """One diffusivity or a gamma distribution of them. None chooses from the number of shells."""
    burn_in: int = Field(default=1000, ge=200, le=100_000)
    samples: int = Field(default=50, ge=1, le=2000)
    thinning: int = Field(default=25, ge=1, le=1000)
    """Sweeps of the chain for each sample kept."""


class TrackingSettings(_Section):
    """How streamlines are drawn."""

    streamlines: int = Field(default=5000, ge=1, le=10**10)
    """From each seed."""
    step_mm: float = Field(default=0.5, ge=0.01, le=5)
    max_angle: float = Field(default=78.463, gt=0, le=90)
    """Degrees between successive steps: the papers' 80 as FSL applies it, a cosine of 0.2."""
    max_steps: int = Field(default=1000, ge=1, le=20_000)
    """For each half of a streamline."""
    loop_check: bool = True
    min_fraction: float = Field(default=0.01, ge=0, le=1)
    """A second or third fibre is followed only above this sampled fraction."""
    jitter: bool = False
    """Start anywhere in the seed voxel rather than at its centre."""
    distance_correction: bool = False
    """Weigh each arrival by the mm travelled."""


class MaskingSettings(_Section):
    """Which seeds and targets are used."""

    zones: str = "behrens7"
    """The name of a scheme, or a zone file."""
    min_grey_matter: float = Field(default=0.35, ge=0, lt=1)


class SegmentationSettings(_Section):
    """How counts become parcels."""

    min_reach: float = Field(default=0.0, ge=0, le=1)
    """A voxel is labelled only if at least this share of its streamlines reaches a zone."""
    paths: bool = False
    """Also map each parcel's paths to its zone."""


class Settings(_Section):
    """All the settings of a participant run."""

    random_seed: int = Field(default=0, ge=0, lt=2**63)
    fit: FitSettings = Field(default_factory=FitSettings)
    masking: MaskingSettings = Field(default_factory=MaskingSettings)
    tracking: TrackingSettings = Field(default_factory=TrackingSettings)
    segmentation: SegmentationSettings = Field(default_factory=SegmentationSettings)
