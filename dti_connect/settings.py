"""Every choice that changes a result, as frozen and validated objects."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class PreparationSettings(_Section):
    """What is done to a raw scan before it is fitted."""

    join_scans: bool = False
    """Join all the diffusion files of a session, not only those that share a MultipartID."""
    gradients: Literal["check", "fix", "trust"] = "check"
    """What to do about flipped or swapped axes: stop the scan, correct them, or not look."""
    correct_motion: bool = True
    correct_distortion: bool = True
    """Where there is a T1w, the phase-encoding axis is known, and it helps."""
    denoise_voxels: float = Field(default=0.8, ge=0, le=2)
    """The width of the edge-preserving smoothing; 0 for none."""


class LabelledImage(_Section):
    t1w: str
    labels: str


class AnatomySettings(_Section):
    """Where a person's anatomy and its labels come from."""

    source: Literal["auto", "T1w", "T1map", "dwi"] = "auto"
    """``auto`` takes the first of the others that the person has."""
    voxel_mm: float | None = Field(default=None, ge=0.1, le=4)
    """Of the person's own grid, and so of the seeds. None is 1, or finer for a small brain."""
    template: str | None = None
    """A brain-only T1w to use in place of MNI152NLin6Asym."""
    template_name: str = Field(default="custom", pattern=r"^[0-9a-zA-Z]+$")
    labels: str | None = None
    """A label image in the template's space."""
    atlases: tuple[LabelledImage, ...] = ()
    """Labelled T1w images to register to each person, and fuse by majority vote."""
    label_names: str | None = None
    """For `labels` or `atlases`: ``hammers``, ``freesurfer``, or a table."""

    @model_validator(mode="after")
    def _one_source_of_labels(self) -> Self:
        if self.labels and self.atlases:
            raise ValueError(
                "give either labels in the template's space or atlases to fuse, not both."
            )
        if self.label_names and not (self.labels or self.atlases):
            raise ValueError("label names describe your own labels or atlases, and you gave none.")
        return self

    @property
    def space(self) -> str:
        return self.template_name if self.template else "MNI152NLin6Asym"


class FitSettings(_Section):
    """How fibre directions are estimated."""

    model: Literal["sticks", "tensor", "pico", "regularised"] = "sticks"
    fibres: int | None = Field(default=None, ge=1, le=3)
    """Sticks or tensors in each voxel. None chooses from the number of directions."""
    diffusivity: Literal["single", "gamma"] | None = None
    """One diffusivity or a gamma distribution of them. None chooses from the number of shells."""
    burn_in: int = Field(default=1000, ge=200, le=100_000)
    samples: int = Field(default=50, ge=1, le=2000)
    thinning: int = Field(default=25, ge=1, le=1000)
    """Sweeps of the chain for each sample kept."""
    snr: float | None = Field(default=None, ge=1, le=1000)
    """Of PICo: the b=0 signal over the noise. None measures it."""
    significance: float = Field(default=0.001, ge=1e-12, le=0.5)
    """Of PICo: the level of the F-test between orders."""
    alpha: float = Field(default=1.0, gt=0)
    """Of the regularised model: the weight of the data against smoothness."""

    @model_validator(mode="after")
    def _fibres_suit_the_model(self) -> Self:
        most = {"sticks": 3, "pico": 2}.get(self.model, 1)
        if (self.fibres or 1) > most:
            raise ValueError(
                f"the model {self.model} has at most {most} fibre(s) in a voxel. Ask for fewer."
            )
        return self


class TrackingSettings(_Section):
    """How streamlines are drawn."""

    streamlines: int = Field(default=5000, ge=1, le=10**10)
    """From each seed."""
    step_mm: float | None = Field(default=None, ge=0.01, le=5)
    """None is 0.5, as in the papers, except in the segmentation workflow, where it is 1."""
    max_angle: float = Field(default=78.463, gt=0, le=90)
    """Degrees between successive steps: the papers' 80 as FSL applies it, a cosine of 0.2."""
    max_steps: int = Field(default=1000, ge=1, le=20_000)
    """For each half of a streamline."""
    loop_check: bool = True
    draws: int | None = Field(default=None, ge=1, le=16)
    """Samples drawn at each step, of which the straightest is followed. None is 1, as in the
    papers, except in the segmentation workflow, where it is 6."""
    min_fraction: float = Field(default=0.01, ge=0, le=1)
    """A second or third fibre is followed only above this sampled fraction."""
    jitter: bool = False
    """Start anywhere in the seed voxel rather than at its centre."""
    distance_correction: bool = False
    """Weigh each arrival by the mm travelled."""
    deterministic: bool = False
    """Draw one streamline from each seed's centre, through interpolated tensors."""

    @property
    def step(self) -> float:
        return self.step_mm or 0.5

    @property
    def per_seed(self) -> int:
        return 1 if self.deterministic else self.streamlines


class MaskingSettings(_Section):
    """Which seeds and targets are used."""

    zones: str = "behrens7"
    """The name of a scheme, or a zone file."""
    min_grey_matter: float = Field(default=0.35, ge=0, lt=1)
    block_false_routes: bool = True
    """Keep streamlines out of all fluid and the brain stem, not only out of the ventricles."""


class SegmentationSettings(_Section):
    """How counts become parcels."""

    min_reach: float = Field(default=0.0, ge=0, le=1)
    """A voxel is labelled only if at least this share of its streamlines reaches a zone."""
    smoothing_mm: float = Field(default=1.75, ge=0, le=5)
    """The Gaussian over which each voxel pools its neighbours' counts."""
    discount_detours: bool = True
    """Weigh down arrivals that took much longer than the zone's short routes do."""
    balance_zones: bool = True
    """Weigh up the zones that few streamlines reach."""
    connected_share: float = Field(default=0.25, ge=0, lt=1)
    """The proportion above which a voxel is in a zone's thresholded map."""
    paths: bool = False
    """Also map each parcel's paths to its zone."""


class FascicleSettings(_Section):
    """How the voxels of a direction map are linked."""

    aperture: float = Field(default=45.0, ge=20, lt=90)
    """Degrees from a voxel's direction within which its neighbours lie: the paper's beta."""
    max_bend: float = Field(default=20.0, ge=0, le=90)
    """The paper's gamma: a link is followed if its angle squared, over its mm, is below the square
    of these degrees. 0 for no limit."""


class ClusterSettings(_Section):
    """How seeds are grouped by their connections, with no targets."""

    enabled: bool = False
    """Whether the BIDS App clusters each thalamus too."""
    count: int | None = Field(default=None, ge=2, le=50)
    """None chooses, by the largest gap in the eigenvalues."""
    matrix: Literal["brain", "seeds"] = "brain"
    """To a coarse grid, binarised and cross-correlated; or from seed to seed, as logarithms."""
    cell_mm: float = Field(default=5.0, ge=2, le=30)
    threshold: float = Field(default=0.01, ge=0, lt=1)
    """The share of a seed's streamlines above which a cell of the grid counts as connected."""
    streamlines: int = Field(default=1000, ge=1, le=10**6)
    """From each seed."""

    @property
    def scheme(self) -> str:
        return f"clusters{self.count or ''}"

    @property
    def cells(self) -> float | None:
        return self.cell_mm if self.matrix == "brain" else None


class RepeatSettings(_Section):
    """Tracking each scan again with new random seeds, to measure how much that matters."""

    count: int = Field(default=1, ge=1, le=1000)
    """The results of each scan, the main one included."""
    refit: bool = False
    """Reseed the sampler too, rather than reuse the fit."""


class GroupSettings(_Section):
    threshold: float = Field(default=0.25, ge=0, lt=1)
    """The proportion above which a person counts as connected, in the atlas."""


class Settings(_Section):
    """All the settings of a run."""

    random_seed: int = Field(default=0, ge=0, lt=2**63)
    preparation: PreparationSettings = Field(default_factory=PreparationSettings)
    anatomy: AnatomySettings = Field(default_factory=AnatomySettings)
    fit: FitSettings = Field(default_factory=FitSettings)
    masking: MaskingSettings = Field(default_factory=MaskingSettings)
    tracking: TrackingSettings = Field(default_factory=TrackingSettings)
    segmentation: SegmentationSettings = Field(default_factory=SegmentationSettings)
    fascicles: FascicleSettings = Field(default_factory=FascicleSettings)
    clusters: ClusterSettings = Field(default_factory=ClusterSettings)
    repeats: RepeatSettings = Field(default_factory=RepeatSettings)
    group: GroupSettings = Field(default_factory=GroupSettings)

    @model_validator(mode="after")
    def _tracking_suits_the_model(self) -> Self:
        if self.tracking.deterministic and self.clusters.enabled:
            raise ValueError("clusters need probabilistic streamlines. Turn one of the two off.")
        return self

    @property
    def segmentation_tracking(self) -> TrackingSettings:
        chosen = {"draws": self.tracking.draws or 6, "step_mm": self.tracking.step_mm or 1.0}
        return self.tracking.model_copy(update=chosen)
