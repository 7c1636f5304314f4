"""Every file of the BIDS App, by the port that carries it.

The publishers' inputs, the workflows' ports, ``.bidsignore`` and the manual come from here.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..io.naming import scan_folder


class Output(NamedTuple):
    pattern: str
    content: str


_MAPS = {
    "dseg": "the parcels: the left hemisphere's zones from 1, then the right's",
    "probseg": "a volume for each parcel: its zone's proportion, after any pooling and balancing",
    "desc-raw_probseg": "likewise, but the papers' own: not pooled, discounted or balanced",
    "reach": "the share of streamlines that reach any zone (Behrens 2003, Fig. 7)",
    "certainty": "how sure each label is",
    "connected": "by parcel: where its raw proportion is high (Behrens 2003, Fig. 5)",
}
_PORTS = {kind: kind.removeprefix("desc-").partition("_")[0] for kind in _MAPS}
_OWN, _TEMPLATE = "space-{own}_seg-{scheme}", "space-{template}_seg-{scheme}"

OF_PARCELS = {
    **{_PORTS[k]: Output(f"{_OWN}_{k}.nii.gz", content) for k, content in _MAPS.items()},
    **{
        f"template_{_PORTS[k]}": Output(f"{_TEMPLATE}_{k}.nii.gz", "as in own space") for k in _MAPS
    },
    "labels": Output(f"{_OWN}_dseg.tsv", "the parcels' names and colours; in both spaces"),
    "stats": Output("seg-{scheme}_stats.tsv", "each parcel's measures"),
}
"""What `Parcellate` makes of any scheme."""

OF_ZONE_PATHS = {
    "paths": Output(f"{_OWN}_paths.nii.gz", "a volume for each parcel: its zone's path"),
    "template_paths": Output(f"{_TEMPLATE}_paths.nii.gz", "likewise, at 2 mm"),
}

OF_PATHS = {
    "left_paths": Output(f"{_OWN}_desc-left_paths.nii.gz", "with --paths: see below"),
    "right_paths": Output(f"{_OWN}_desc-right_paths.nii.gz", "likewise"),
}

OF_CLUSTERS = {
    "left_matrix": Output("seg-{scheme}_desc-left_matrix.png", "of clusters: the sorted matrix"),
    "right_matrix": Output("seg-{scheme}_desc-right_matrix.png", "likewise"),
}

OF_FIT = {"fit": Output("seg-{scheme}_fit", "with --save-fit: a folder for `track`")}

OF_REPEATS = {
    "repeat_dseg": Output(_OWN + "_desc-repeat{repeat}_dseg.nii.gz", "with --repeats"),
    "repeat_probseg": Output(_OWN + "_desc-repeat{repeat}_probseg.nii.gz", "likewise"),
}

OF_SCAN = {
    "transform": Output("from-dwi_to-{own}_mode-image_xfm.txt", "ITK affine"),
    "inverse": Output("from-{own}_to-dwi_mode-image_xfm.txt", "its inverse"),
    "fa": Output("model-tensor_param-fa_dwimap.nii.gz", "of the corrected scan, before denoising"),
    "md": Output("model-tensor_param-md_dwimap.nii.gz", "likewise, in mm²/s"),
    "ad": Output("model-tensor_param-ad_dwimap.nii.gz", "likewise: axial diffusivity"),
    "rd": Output("model-tensor_param-rd_dwimap.nii.gz", "likewise: radial diffusivity"),
    "stick_fa": Output("model-sticks_param-fa_dwimap.nii.gz", "instead, of a bedpostx folder"),
    "direction": Output("param-direction_dwimap.nii.gz", "of the first fibre, in world axes"),
    "cone": Output("param-cone_dwimap.nii.gz", "its 95% cone, in degrees"),
    "motion": Output("motion.tsv", "each volume's shift (mm), turn (rad), strain and lost slices"),
    "shift": Output("param-shift_dwimap.nii.gz", "with a field: mm along the phase encoding"),
    "unweighted": Output("desc-unwarping_dwiref.nii.gz", "and each direction, before and after"),
    "dwi": Output("desc-preproc_dwi.nii.gz", "with --save-corrected: the scan, before denoising"),
    "bval": Output("desc-preproc_dwi.bval", "likewise"),
    "bvec": Output("desc-preproc_dwi.bvec", "likewise, turned with the head"),
    "mask": Output("desc-brain_mask.nii.gz", "likewise"),
}
"""What all the schemes of a scan share."""

RECORDS = {"motion_record": "Motion", "distortion_record": "Distortion", "fit_record": "Fit"}
"""What steps say of their work: the port, and the key in a result's sidecar."""

OF_PERSON = {
    "brain": Output("space-{own}_desc-{made}_T1w.nii.gz", "the brain that defines their space"),
    "masks": Output("space-{own}_seg-{scheme}Targets_dseg.nii.gz", "the zones and seeds"),
    "white": Output("space-{own}_seg-{scheme}_desc-white_mask.nii.gz", "where paths are measured"),
    "lesion": Output("space-{own}_desc-lesion_mask.nii.gz", "their lesion mask, as it was used"),
    "to_template": Output("from-{own}_to-{template}_mode-image_xfm.nii.gz", "ITK displacements"),
    "from_template": Output("from-{template}_to-{own}_mode-image_xfm.nii.gz", "likewise"),
}

OF_RESULT = OF_PARCELS | OF_ZONE_PATHS | OF_PATHS | OF_CLUSTERS | OF_SCAN

SHARED = tuple(p for p, out in (OF_SCAN | OF_PERSON).items() if "{scheme}" not in out.pattern)

OF_ATLAS = {
    "dseg": Output("dseg.nii.gz", "the label that most people give, where at least half give any"),
    "frequency": Output(
        "probseg.nii.gz", "by parcel: the share of people with a high raw proportion"
    ),
    "mean": Output("desc-mean_probseg.nii.gz", "the mean proportion"),
    "agreement": Output("agreement.nii.gz", "how many people give the atlas's label"),
    "paths": Output("paths.nii.gz", "of the whole cohort: the mean of each zone's path"),
}

OF_GROUP = {
    "measures": Output("measures.tsv", "each parcel of each scan, with participants.tsv"),
    "wide": Output("wide.tsv", "each scan: its person, session, acquisition and every measure"),
    "comparison": Output("comparison.tsv", "with --compare: each measure of each parcel"),
    "deviations": Output("deviations.tsv", "with --deviations: each participant against controls"),
    "quality": Output("quality.tsv", "each scan, and each person with none"),
    "matching": Output("matching.tsv", "of clusters: each one's number in a scan and in the group"),
    "overlap": Output("overlap.tsv", "each comparison and hemisphere: TAO, hard and fuzzy"),
    "parcels": Output("parcels.tsv", "each parcel of a comparison: OBL, distances and volumes"),
    "pairs": Output("pairs.tsv", "each pair of a comparison: OBP"),
    "icc": Output("icc.tsv", "each parcel: how every measure repeats over a person's scans"),
}

OF_VOXELS = {
    "effect": Output("stat-effect_statmap.nii.gz", "by parcel: the effect on its raw proportion"),
    "t": Output("stat-t_statmap.nii.gz", "the effect divided by its robust standard error"),
    "f": Output("stat-F_statmap.nii.gz", "the robust F of the overall test of several groups"),
    "logp": Output(
        "stat-logp_statmap.nii.gz", "-log10 of p, FWE-corrected over voxels, parcels and contrasts"
    ),
}


@dataclass(frozen=True)
class Names:
    """The names, from the output folder, of a scan's files and of its person's."""

    scan: str
    scheme: str
    own: str
    template: str
    apart: tuple[str, ...] = ()
    """Shared ports whose usual files another scheme's result needs, and that name this scheme."""

    def as_listed(self, files: Collection[str]) -> "Names":
        """With those ports apart that are so among these files."""
        every = replace(self, apart=SHARED)
        return replace(self, apart=tuple(port for port in SHARED if every.of(port) in files))

    def of(self, port: str, repeat: int | str = "") -> str:
        made = "brain" if self.own == "T1w" else "synthetic"
        pattern = (OF_RESULT | OF_FIT | OF_REPEATS | OF_PERSON)[port].pattern
        ending = pattern.format(**vars(self), made=made, repeat=repeat)
        if port in self.apart:
            ending = f"seg-{self.scheme}_{ending}"
        if port in OF_PERSON:
            person = self.scan.partition("_")[0]
            return f"{person}/anat/{person}_{ending}"
        return f"{scan_folder(self.scan)}/{self.scan}_{ending}"


def atlas_file(port: str, space: str, atlas: str, scheme: str) -> str:
    return f"tpl-{space}/anat/tpl-{space}_atlas-{atlas}_seg-{scheme}_{OF_ATLAS[port].pattern}"


def group_table(port: str, scheme: str) -> str:
    return f"group/seg-{scheme}_{OF_GROUP[port].pattern}"


def voxelwise_file(port: str, space: str, scheme: str, contrast: str) -> str:
    """Return the name of a statistical map. `contrast` is empty if the design has only one."""
    entities = f"seg-{scheme}_space-{space}" + (f"_contrast-{contrast}" if contrast else "")
    return f"group/{entities}_{OF_VOXELS[port].pattern}"


def beside(name: object, extension: str) -> str:
    """The name of an image's or a table's companion, such as its sidecar."""
    return str(name).removesuffix(".nii.gz").removesuffix(".tsv") + extension


def unknown_to_bids() -> list[str]:
    """Patterns of the names that BIDS has only in draft, or not at all."""
    outputs = [*OF_RESULT.values(), *OF_PERSON.values(), *OF_ATLAS.values()]
    suffixes = {output.pattern.rpartition("_")[2].partition(".")[0] for output in outputs}
    patterns = [f"*_{suffix}.*" for suffix in sorted(suffixes - {"dseg", "probseg", "T1w"})]
    return [*patterns, "*_fit", "*_seg-*_space-*", "/*.html", "/colours", "/group", "/logs"]
