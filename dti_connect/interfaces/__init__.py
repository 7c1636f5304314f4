"""Nipype interfaces: files in, one library call, files out."""

from .anatomy import ClassifyTissues, Coregister, ExtractBrain, Normalise
from .diffusion import DiffusionAnatomy, FitOrientations, MaskBrain, PrepareScan
from .masks import DefaultAtlas, MakeMasks, WarpLabels
from .segmentation import MapParcelPaths, Parcellate, Track

__all__ = [
    "ClassifyTissues",
    "Coregister",
    "DefaultAtlas",
    "DiffusionAnatomy",
    "ExtractBrain",
    "FitOrientations",
    "MakeMasks",
    "MapParcelPaths",
    "MaskBrain",
    "Normalise",
    "Parcellate",
    "PrepareScan",
    "Track",
    "WarpLabels",
]
