"""Divide the thalamus by its connections to cortex, from diffusion MRI.

The public API is the ``__all__`` of this package, of `dti_connect.interfaces` and of
`dti_connect.workflows`. All else is internal.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

# Nipype contacts a telemetry server unless this is set before it is imported.
os.environ["NO_ET"] = os.environ["NIPYPE_NO_ET"] = "1"

if TYPE_CHECKING:
    from .errors import DataWarning, InputError
    from .io.config import load_settings
    from .io.images import Image
    from .io.nifti import load_image, load_mask, save_image
    from .io.scans import load_scan
    from .orientation.comparison import compare_cones
    from .orientation.fitting import fit_orientations
    from .orientation.storage import load_field, save_field
    from .parcellation.clusters import cluster_seeds
    from .settings import ClusterSettings, FascicleSettings, FitSettings, Settings, TrackingSettings
    from .tracking.connectivity import track
    from .tracking.fascicles import fascicle_census, find_fascicles
    from .tracking.matrices import connectivity_matrix

__all__ = [
    "ClusterSettings",
    "DataWarning",
    "FascicleSettings",
    "FitSettings",
    "Image",
    "InputError",
    "Settings",
    "TrackingSettings",
    "__version__",
    "cluster_seeds",
    "compare_cones",
    "connectivity_matrix",
    "fascicle_census",
    "find_fascicles",
    "fit_orientations",
    "load_field",
    "load_image",
    "load_mask",
    "load_scan",
    "load_settings",
    "save_field",
    "save_image",
    "track",
]

# Names are imported on first use, lightest module first, so that --help answers at once.
_MODULES = (
    "errors",
    "settings",
    "io.config",
    "io.nifti",
    "io.scans",
    "orientation.fitting",
    "orientation.storage",
    "tracking.connectivity",
    "tracking.matrices",
    "parcellation.clusters",
    "orientation.comparison",
    "tracking.fascicles",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in (import_module(f".{path}", __name__) for path in _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
