"""Choose the files from which a scan's fieldmap is estimated, for distortion correction.

They are either two images of opposite phase encoding, as for FSL's topup, or a gradient-echo
fieldmap, as for FUGUE. Files that the sidecars link to the scan (B0FieldSource, IntendedFor) are
preferred. Without such a link, a suitable file of the same session is used.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.fieldmaps import FieldmapFiles, PhaseEncoding
from ..io.nifti import stem_of
from .encodings import EpiImage

_NOMINAL_READOUT_SECONDS = 0.05
"""Assumed when no sidecar gives a readout time. It only scales the fieldmap, not the correction."""
_LONGEST_ECHO_GAP_SECONDS = 0.1
_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}
_GRADIENT_ECHO_SUFFIXES = ("phasediff", "phase1", "phase2", "fieldmap")
_FIELDMAP_SUFFIXES = ("epi", "dwi", "sbref", *_GRADIENT_ECHO_SUFFIXES)
"""The suffixes of images that carry information on the fieldmap. Magnitude images do not."""

Images = Sequence[EpiImage]
"""Several images. A `source` is those that give one fieldmap, and `parts` are those of one scan."""


class _UnusableError(Exception):
    """Some images cannot give the scan a fieldmap. The message completes "FILE is not used: "."""


@dataclass(frozen=True)
class FieldmapChoice:
    """The fieldmap files chosen for a scan, and the reason why each other candidate was not."""

    files: FieldmapFiles | None = None
    encodings: tuple[PhaseEncoding, ...] = ()
    """The phase encoding of each file of the scan, always with a readout time."""
    unused_fieldmaps: dict[Path, str] = field(default_factory=dict)


def _default_readout(images: Images) -> float:
    """Return the readout time to assume for those of the images whose sidecars give none.

    One can be assumed only if all have the same voxel size and number of lines along the phase
    encoding, and the readout times that are given agree.
    """
    known = [image.encoding.readout for image in images if image.encoding.readout]
    if len(known) == len(images):
        return known[0]
    sampling = np.array(
        [
            (np.linalg.norm(image.phase_step), image.grid.shape[image.encoding.axis])
            for image in images
        ]
    )
    same_sampling = np.allclose(sampling, sampling[0], rtol=0.01)
    if not (same_sampling and np.allclose(known, known[:1], rtol=0.01)):
        raise _UnusableError(
            "its readout differs from the scan's, so each sidecar needs TotalReadoutTime"
        )
    return known[0] if known else _NOMINAL_READOUT_SECONDS


def _reversed_pair(source: Images, parts: Images) -> tuple[FieldmapFiles, float]:
    """Return two images of opposite phase encoding, and the readout time to assume if none is set.

    Both come from `source` if possible. Otherwise one is a file of the scan itself.
    """
    for image in source:
        if not image.encoding.direction:
            raise _UnusableError(f"the sidecar of {image.path.name} has no PhaseEncodingDirection")
    source_b0s = [image for image in source if image.has_b0]
    if not source_b0s:
        raise _UnusableError("it has no b=0 volume")
    scan_b0s = [part for part in parts if part.has_b0]
    for first, second in (*product(source_b0s, source_b0s), *product(scan_b0s, source_b0s)):
        if first.is_opposite(second):
            if first.is_opposite(parts[0]):  # the image that is distorted like the scan goes first
                first, second = second, first
            readout = _default_readout([first, second, *parts])
            pair = (first.epi_files(readout), second.epi_files(readout))
            return FieldmapFiles(kind="reversed pair", pair=pair), readout
    raise _UnusableError("its phase encoding is not opposite to the scan's")


def _gradient_echo_fieldmap(source: Images, parts: Images) -> FieldmapFiles:
    """Return the files of a ready-made fieldmap, a phase difference or two phase images."""
    if not all(part.encoding.readout for part in parts):
        raise _UnusableError(
            "the scan's sidecar has no TotalReadoutTime or EffectiveEchoSpacing, in seconds"
        )
    by_suffix = {image.suffix: image for image in source}
    magnitudes = (by_suffix.get(name) for name in ("magnitude", "magnitude1", "magnitude2"))
    magnitude = next((image.path for image in magnitudes if image and image.header), None)
    if fieldmap := by_suffix.get("fieldmap"):
        hz_per_unit = _HZ_PER_UNIT.get(str(fieldmap.metadata.get("Units")).lower())
        if not hz_per_unit:
            raise _UnusableError("its sidecar has no Units of Hz, rad/s or T")
        return FieldmapFiles(
            kind="fieldmap", maps=(fieldmap.path,), magnitude=magnitude, hz_per_unit=hz_per_unit
        )
    if phasediff := by_suffix.get("phasediff"):
        phases = [phasediff]
        echo_times = [phasediff.sidecar_number("EchoTime1"), phasediff.sidecar_number("EchoTime2")]
    elif "phase1" in by_suffix and "phase2" in by_suffix:
        phases = [by_suffix["phase1"], by_suffix["phase2"]]
        echo_times = [image.sidecar_number("EchoTime") for image in phases]
    else:
        raise _UnusableError("the phase image of its other echo is missing")
    first, second = echo_times
    if not (first and second and 0 < abs(second - first) < _LONGEST_ECHO_GAP_SECONDS):
        raise _UnusableError("its sidecars do not give two echo times, in seconds")
    return FieldmapFiles(
        kind="phasediff" if len(phases) == 1 else "phases",
        maps=tuple(image.path for image in phases),
        magnitude=magnitude,
        hz_per_unit=1 / (2 * math.pi * (second - first)),
    )


def _fieldmap_from(source: Images, parts: Images) -> FieldmapChoice:
    """Return the fieldmap that `source` gives the scan, or raise an error that says why not."""
    if not all(part.encoding.direction for part in parts):
        raise _UnusableError("the scan's sidecar has no PhaseEncodingDirection")
    for part in parts:
        if not any(other.has_b0 for other in parts if other.encoding == part.encoding):
            raise _UnusableError(
                f"{part.path.name} has no b=0 volume with which to align the fieldmap"
            )
    for image in source:
        image.header  # noqa: B018  (reading it names a damaged file before any computing)
    if any(image.suffix in _GRADIENT_ECHO_SUFFIXES for image in source):
        files = _gradient_echo_fieldmap(source, parts)
        readout = _NOMINAL_READOUT_SECONDS
    else:
        epi_images = [image for image in source if image.suffix in _FIELDMAP_SUFFIXES]
        files, readout = _reversed_pair(epi_images, parts)
    return FieldmapChoice(files, tuple(part.epi_files(readout).encoding for part in parts))


def _group_into_sources(images: Images) -> list[Images]:
    """Group images into the sets that could each give a fieldmap.

    Files of ``fmap/`` go together if their names differ only in direction and suffix. Each
    diffusion file is a set of its own.
    """
    groups = defaultdict(list)
    for image in images:
        if image.suffix == "sbref":  # these are used only when a B0FieldIdentifier names them
            continue
        entities = tuple((key, value) for key, value in image.entities.items() if key != "dir")
        kind = image.suffix if image.suffix in ("epi", "dwi") else "gradient echo"
        groups[kind, entities, image.path if kind == "dwi" else None].append(image)
    return [
        group
        for group in groups.values()
        if any(image.suffix in _FIELDMAP_SUFFIXES for image in group)
    ]


def _sidecar_entries(images: Images, key: str) -> list[str]:
    return [entry for image in images for entry in image.sidecar_list(key)]


def _intended_stems(source: Images) -> list[str]:
    """Return the stems of the files in IntendedFor, given as BIDS URIs or as relative paths."""
    return [stem_of(entry.replace("\\", "/")) for entry in _sidecar_entries(source, "IntendedFor")]


def _has_both_directions(parts: Images) -> bool:
    return any(part.is_opposite(parts[0]) for part in parts)


def _sources_by_identifier(
    parts: Images, images: Images, sources: list[Images]
) -> Iterator[Images]:
    """Yield the sets of images whose B0FieldIdentifier is named in the scan's sidecars."""
    identifiers = _sidecar_entries(parts, "B0FieldSource")
    if not identifiers:
        identifiers = _sidecar_entries(parts, "B0FieldIdentifier")
    for identifier in dict.fromkeys(identifiers):
        named = [image for image in images if identifier in image.sidecar_list("B0FieldIdentifier")]
        if len({image.session for image in named}) > 1:  # each session reuses the identifier
            named = [image for image in named if image.session == parts[0].session]
        if not named or (set(named) <= set(parts) and not _has_both_directions(parts)):
            continue
        # A magnitude image often has no sidecar, so is found by the names of its phase images.
        magnitudes = [
            image
            for source in sources
            if set(source) & set(named)
            for image in source
            if image.suffix not in _FIELDMAP_SUFFIXES
        ]
        yield [*named, *magnitudes]


def _rank_in_session(source: Images, scan: EpiImage) -> tuple[int, ...]:
    """Return a sort key that puts first the unlinked source most likely meant for the scan."""
    entities = source[0].entities
    acquisition = entities.get("acq", "").lower()
    is_for_dwi = source[0].suffix == "dwi" or "dwi" in acquisition or "dti" in acquisition
    is_gradient_echo = source[0].suffix not in ("dwi", "epi")
    n_differences = sum(entities.get(key) != scan.entities.get(key) for key in ("acq", "run"))
    scan_run = scan.entities.get("run", "")
    source_run = entities.get("run", "")
    runs_apart = 0
    if scan_run.isdecimal() and source_run.isdecimal():
        runs_apart = abs(int(scan_run) - int(source_run))
    return not is_for_dwi, is_gradient_echo, n_differences, runs_apart


def _reason_against_unlinked(source: Images, parts: Images, existing_stems: set[str]) -> str:
    """Return why a source of the scan's session should not be used for it, or "" if it may be."""
    for stem in _intended_stems(source):
        # An entry that names a diffusion file which does not exist is a typo, and is ignored.
        if stem in existing_stems or not stem.endswith("_dwi"):
            return f"it is intended for {stem}"
    measurement = next(image for image in source if image.suffix in _FIELDMAP_SUFFIXES)
    source_shim = measurement.metadata.get("ShimSetting")
    scan_shim = parts[0].metadata.get("ShimSetting")
    if source_shim and scan_shim and source_shim != scan_shim:
        return "it was acquired with another ShimSetting than the scan"
    return ""


def _candidates(parts: Images, images: Images) -> Iterator[tuple[Images, str]]:
    """Yield each possible source of a scan's fieldmap, best first, with any reason against it."""
    sources = _group_into_sources([image for image in images if image not in parts])
    for source in _sources_by_identifier(parts, images, sources):
        yield source, ""
    scan_stems = {stem_of(part.path) for part in parts}
    for source in sources:
        if scan_stems.intersection(_intended_stems(source)):
            yield source, ""
    if _has_both_directions(parts):
        yield parts, ""
    existing_stems = {stem_of(image.path) for image in images}
    in_session = [source for source in sources if source[0].session == parts[0].session]
    for source in sorted(in_session, key=partial(_rank_in_session, scan=parts[0])):
        yield source, _reason_against_unlinked(source, parts, existing_stems)


def choose_fieldmap(parts: Images, images: Images, scans: Images) -> FieldmapChoice:
    """Choose the files that give one scan its fieldmap.

    Parameters
    ----------
    parts : sequence of EpiImage
        The diffusion files that make up the scan.
    images : sequence of EpiImage
        All of the participant's diffusion and fieldmap images.
    scans : sequence of EpiImage
        Those of `images` that are diffusion scans in their own right, and so are never reported
        as unused fieldmaps.

    Returns
    -------
    FieldmapChoice
        Its ``files`` is None if no candidate is usable.
    """
    reasons = {}
    readable = []
    for image in images:
        try:
            image.metadata  # noqa: B018
            readable.append(image)
        except InputError as error:
            reasons[image.path] = str(error).rstrip(".")
    chosen = FieldmapChoice()
    for source, reason in _candidates(parts, readable):
        if not reason and chosen.files:
            reason = "another fieldmap is used"
        if not reason:
            try:
                chosen = _fieldmap_from(source, parts)
            except (_UnusableError, InputError) as error:
                reason = str(error).rstrip(".")
        for image in source:
            if reason and image.suffix in _FIELDMAP_SUFFIXES:
                reasons.setdefault(image.path, reason)
    used = [scan.path for scan in scans]
    if chosen.files:
        used += chosen.files.images
    unused = {path: reason for path, reason in reasons.items() if path not in used}
    return FieldmapChoice(chosen.files, chosen.encodings, unused)
