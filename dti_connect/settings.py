"""Every choice that changes a result, as frozen and validated objects."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from .declarations import Section, setting

_MNI = "MNI152NLin6Asym"


class PreparationSettings(Section):
    """What is done to a raw scan before it is fitted."""

    join_scans: bool = setting(False, "--join-scans", "join all the files of each session")
    join_opposites: bool = setting(
        True,
        "--keep-directions-apart",
        "join full scans of opposite phase encoding and one protocol",
    )
    b0_threshold: float | None = setting(
        None,
        "--b0-threshold B",
        "the highest b that counts as 0",
        unset="50; under 100 if none is below 20",
        ge=50,
        le=500,
    )
    gradients: Literal["check", "fix", "trust"] = setting(
        "check",
        {"--fix-gradients": "fix", "--trust-gradients": "trust"},
        "on wrong axes: check stops the scan (`fit` warns), fix mends them, trust does not look",
        pools=True,
    )
    correct_motion: bool = setting(True, "--no-motion-correction", "realign the volumes")
    repair_slices: bool = setting(
        True,
        "--no-slice-repair",
        "replace the slices that have lost their signal, while realigning",
    )
    correct_distortion: bool = setting(
        True,
        "--no-distortion-correction",
        "undistort, by a reversed pair or a field map, or else by the T1w",
    )
    save_corrected: bool = setting(
        False,
        "--save-corrected",
        "also write the corrected scan, its gradients and mask",
        pools=True,
    )
    save_fit: bool = setting(False, "--save-fit", "also keep the fit, for `track`", pools=True)
    denoise_voxels: float = setting(
        0.8, "--denoise VOXELS", "width of the edge-preserving smoothing; 0 for none", ge=0, le=2
    )


class LabelledImage(Section):
    t1w: str
    labels: str


class AnatomySettings(Section):
    """Where a person's anatomy and its labels come from."""

    source: Literal["auto", "T1w", "T1map", "dwi"] = setting(
        "auto", "--anatomy", "the structural image; auto takes the best there is"
    )
    voxel_mm: float | None = setting(
        None,
        "--voxel-mm MM",
        "of the seeds and the person's own grid; 2 or 3 for a quick look",
        unset="1, or finer for a small brain",
        ge=0.1,
        le=4,
    )
    registration: Literal["builtin", "ants"] = setting(
        "builtin", "--registration", "of scans to the anatomy, and of that to the template"
    )
    template: str | None = setting(
        None, "--template IMG", "a brain-only T1w template", unset=_MNI, file=True
    )
    template_name: str = setting(
        "custom", "--template-name NAME", "its name in file names", pattern=r"^[0-9a-zA-Z]+$"
    )
    labels: str | None = setting(
        None, "--labels IMG", "a label image in template space", unset="Harvard-Oxford", file=True
    )
    atlases: tuple[LabelledImage, ...] = setting(
        (), "--atlas T1W LABELS", "labelled T1w images to register to each person, and fuse by vote"
    )
    label_names: str | None = setting(
        None,
        "--label-names NAMES",
        "of your labels or atlases: hammers, freesurfer, or a table",
        file=True,
        bundled="anatomy/names",
    )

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
        return self.template_name if self.template else _MNI


class FitSettings(Section):
    """How fibre directions are estimated."""

    model: Literal["sticks", "tensor", "pico", "regularised"] = setting(
        "sticks", "--model", "the source of directions"
    )
    fibres: int | None = setting(
        None, "--fibres N", "sticks or tensors in a voxel", unset="by the directions", ge=1, le=3
    )
    diffusivity: Literal["single", "gamma"] | None = setting(
        None, "--diffusivity", "one value, or a distribution", unset="gamma for several shells"
    )
    burn_in: int = setting(1000, "", "sweeps of the chain before any is kept", ge=200, le=100_000)
    samples: int = setting(50, "", "kept in each voxel", ge=1, le=2000)
    thinning: int = setting(25, "", "sweeps for each sample kept", ge=1, le=1000)
    snr: float | None = setting(
        None, "--snr N", "for pico: the b=0 signal over the noise", unset="measured", ge=1, le=1000
    )
    significance: float = setting(0.001, "", "for pico: the level of its F-test", ge=1e-12, le=0.5)
    alpha: float = setting(1.0, "--alpha A", "for regularising: the weight of the data", gt=0)

    @model_validator(mode="after")
    def _fibres_suit_the_model(self) -> Self:
        most = {"sticks": 3, "pico": 2}.get(self.model, 1)
        if (self.fibres or 1) > most:
            raise ValueError(
                f"the model {self.model} has at most {most} fibre(s) in a voxel. Ask for fewer."
            )
        return self


class TrackingSettings(Section):
    """How streamlines are drawn."""

    streamlines: int = setting(5000, "--streamlines N", "from each seed", ge=1, le=10**10)
    step_mm: float | None = setting(
        None, "--step MM", "length of a step", unset="1; 0.5 in track and cluster", ge=0.01, le=5
    )
    # The papers' 80 degrees as FSL applies them: a cosine of 0.2.
    max_angle: float = setting(78.463, "--max-angle DEG", "degrees between steps", gt=0, le=90)
    max_steps: int = setting(1000, "--max-steps N", "for each half", ge=1, le=20_000)
    loop_check: bool = setting(True, "--no-loop-check", "end a streamline that doubles back")
    draws: int | None = setting(
        None,
        "--draws N",
        "samples at each step, of which the straightest is followed",
        unset="6; 1 in track and cluster",
        ge=1,
        le=16,
    )
    min_fraction: float = setting(
        0.01, "--min-fraction F", "of a second or third fibre, to follow it", ge=0, le=1
    )
    jitter: bool = setting(False, "--jitter", "start anywhere in the seed voxel, not at its centre")
    distance_correction: bool = setting(
        False, "--distance-correction", "weigh each arrival by the mm travelled"
    )
    deterministic: bool = setting(
        False, "--deterministic", "one streamline a seed, through the tensors of pico or tensor"
    )

    @property
    def step_length(self) -> float:
        return self.step_mm or 0.5

    step = step_length  # the released name

    @property
    def per_seed(self) -> int:
        return 1 if self.deterministic else self.streamlines


class MaskingSettings(Section):
    """Which seeds and targets are used."""

    zones: str = setting(
        "behrens7",
        "--zones SCHEME|FILE",
        "behrens7, behrens4, traynor6, traynor31, gyri31, desikan36, striatum, or a zone file",
        file=True,
        bundled="anatomy/schemes",
        pools=True,  # the schemes themselves are compared
    )
    min_grey_matter: float = setting(0.35, "", "zones keep the voxels above this", ge=0, lt=1)
    block_false_routes: bool = setting(
        True, "", "keep out of all fluid, the brain stem, and white matter with no fibres left"
    )
    block_limbic_routes: bool = setting(
        True, "", "with that, keep the thalamus's streamlines off the fornix, stria and amygdala"
    )
    geniculates: bool = setting(True, "", "add the geniculate bodies to the atlas's thalamus")
    premotor_border_mm: float = setting(
        15.0, "", "the template's y at which the superior frontal gyrus is halved", ge=-20, le=40
    )

    @property
    def blocks_limbic_routes(self) -> bool:
        return self.block_false_routes and self.block_limbic_routes


class SegmentationSettings(Section):
    """How counts become parcels."""

    min_reach: float = setting(
        0.0, "--min-reach SHARE", "of a voxel's streamlines must arrive, to label it", ge=0, le=1
    )
    min_arrivals: float = setting(
        0.005,
        "",
        "a zone with less than this part of the mean zone's arrivals gets no parcel",
        ge=0,
        lt=1,
    )
    smoothing_mm: float = setting(1.75, "", "sigma over which voxels pool their counts", ge=0, le=5)
    discount_detours: bool = setting(True, "", "weigh down arrivals that ran far inside the seed")
    balance_zones: bool = setting(True, "", "weigh up the zones that few streamlines reach")
    connected_share: float = setting(0.25, "", "threshold of the connected maps", ge=0, lt=1)
    paths: bool = setting(False, "--paths", "also map each parcel's paths to its zone", pools=True)


class FascicleSettings(Section):
    """How the voxels of a direction map are linked."""

    aperture: float = setting(45.0, "--beta DEG", "the cone of a voxel's neighbours", ge=20, lt=90)
    max_bend: float = setting(
        20.0, "--gamma DEG", "the limit of curvature in propagation; 0 for none", ge=0, le=90
    )


class ClusterSettings(Section):
    """How seeds are grouped by their connections, with no targets."""

    enabled: bool = setting(False, "--clusters", "also divide each seed by spectral clustering")
    count: int | None = setting(
        None, "--n-clusters N", "how many", unset="by the gap in the eigenvalues", ge=2, le=50
    )
    matrix: Literal["brain", "seeds"] = setting(
        "brain", "--matrix", "to a coarse grid of the brain, or from seed to seed"
    )
    cell_mm: float = setting(5.0, "--cell MM", "of that grid", ge=2, le=30)
    threshold: float = setting(0.01, "", "share of streamlines that connects a cell", ge=0, lt=1)
    streamlines: int = setting(1000, "--streamlines N", "from each seed", ge=1, le=10**6)

    @property
    def scheme(self) -> str:
        return f"clusters{self.count or ''}"

    @property
    def cells(self) -> float | None:
        return self.cell_mm if self.matrix == "brain" else None


class RepeatSettings(Section):
    """Tracking each scan again with new random seeds, to measure how much that matters."""

    count: int = setting(1, "--repeats N", "track each scan so often", pools=True, ge=1, le=1000)
    refit: bool = setting(False, "--refit", "reseed the sampler for each repeat too", pools=True)


class GroupSettings(Section):
    threshold: float = setting(
        0.25, "--atlas-threshold SHARE", "the raw proportion that counts as connected", ge=0, lt=1
    )
    permutations: int = setting(
        5000,
        "--permutations N",
        "the number of resamples behind the p-values of --compare",
        ge=100,
        le=10**6,
    )


class ShortcutSettings(Section):
    """Work that the BIDS App leaves out, where nobody has asked for an exact amount."""

    until_converged: bool = setting(
        True, "", "stop tracking once the parcels have converged; off if streamlines is given"
    )
    short_chains: bool = setting(
        True, "", "sample with shorter chains; off if burn_in, samples or thinning is given"
    )


EXACT_NUMBERS = {
    "until_converged": ("tracking", ("streamlines",)),
    "short_chains": ("fit", ("burn_in", "samples", "thinning")),
}
"""For each shortcut: the section and the numbers that turn it off."""


class Settings(Section):
    """All the settings of a run."""

    random_seed: int = setting(0, "--random-seed N", "of all sampling", pools=True, ge=0, lt=2**63)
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
    shortcuts: ShortcutSettings = Field(default_factory=ShortcutSettings)

    @model_validator(mode="before")
    @classmethod
    def _given_numbers_stay_exact(cls, content: Any) -> Any:
        if not (isinstance(content, dict) and isinstance(content.get("shortcuts", {}), dict)):
            return content
        off = {}
        for shortcut, (section, numbers) in EXACT_NUMBERS.items():
            given = getattr(content.get(section), "model_fields_set", content.get(section))
            if isinstance(given, dict | set) and any(number in given for number in numbers):
                off[shortcut] = False
        return content | {"shortcuts": off | content.get("shortcuts", {})}

    @model_validator(mode="after")
    def _tracking_suits_the_model(self) -> Self:
        if self.tracking.deterministic and self.clusters.enabled:
            raise ValueError("clusters need probabilistic streamlines. Turn one of the two off.")
        return self

    @property
    def segmentation_tracking(self) -> TrackingSettings:
        draws, step_mm = self.tracking.draws or 6, self.tracking.step_mm or 1.0
        return self.tracking.changed(draws=draws, step_mm=step_mm)

    def resolved(self) -> Self:
        """As the BIDS App applies them. A number that is not the default is always exact."""
        usual, shortcuts = Settings().model_dump(), self.shortcuts
        for shortcut, (section, numbers) in EXACT_NUMBERS.items():
            if any(getattr(getattr(self, section), n) != usual[section][n] for n in numbers):
                shortcuts = shortcuts.changed(**{shortcut: False})
        return self.changed(tracking=self.segmentation_tracking, shortcuts=shortcuts)
