"""Nipype interfaces, each of which reads files, calls the library and writes files."""

from .anatomy import ClassifyTissues, Coregister, ExtractBrain, Normalise
from .correction import PrepareScan
from .diffusion import (
    CheckGradients,
    CorrectDistortion,
    Denoise,
    DiffusionAnatomy,
    FitOrientations,
    MaskBrain,
)
from .group import BuildAtlas, MeasureReproducibility, StackResults, TabulateMeasures
from .masks import FuseLabels, MakeMasks, PropagateAtlas, WarpLabels
from .methods import ClusterSeeds, CompareCones, FindFascicles
from .segmentation import Parcellate
from .tracking import MapParcelPaths, Track

__all__ = [
    "BuildAtlas",
    "CheckGradients",
    "ClassifyTissues",
    "ClusterSeeds",
    "CompareCones",
    "Coregister",
    "CorrectDistortion",
    "Denoise",
    "DiffusionAnatomy",
    "ExtractBrain",
    "FindFascicles",
    "FitOrientations",
    "FuseLabels",
    "MakeMasks",
    "MapParcelPaths",
    "MaskBrain",
    "MeasureReproducibility",
    "Normalise",
    "Parcellate",
    "PrepareScan",
    "PropagateAtlas",
    "StackResults",
    "TabulateMeasures",
    "Track",
    "WarpLabels",
]
