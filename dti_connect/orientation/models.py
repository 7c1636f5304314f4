"""What each model makes of an acquisition, and what it costs."""

from typing import Any

from ..io.gradients import Gradients
from ..settings import FitSettings
from .harmonics import DIRECTIONS_FOR_ORDER_4, best_shell

# Distinct directions needed for a second and a third stick.
_DIRECTIONS_FOR_MORE_STICKS = (30, 90)


def choose_model(settings: FitSettings, gradients: Gradients) -> FitSettings:
    """Fill in what the settings leave to the acquisition."""
    chosen: dict[str, Any] = {"fibres": 1}
    if settings.model == "sticks":
        supported = 1 + sum(gradients.n_directions >= n for n in _DIRECTIONS_FOR_MORE_STICKS)
        diffusivity = "gamma" if len(gradients.shells) > 1 else "single"
        chosen["fibres"] = settings.fibres or supported
        chosen["diffusivity"] = settings.diffusivity or diffusivity
    elif settings.model == "regularised":
        chosen["samples"] = 1
    elif settings.model == "pico":
        enough = gradients[best_shell(gradients)].n_directions >= DIRECTIONS_FOR_ORDER_4
        chosen["fibres"] = (settings.fibres or 2) if enough else 1
    return settings.model_copy(update=chosen)


def work_per_voxel(gradients: Gradients, settings: FitSettings) -> float:
    """Roughly the seconds that one voxel takes, to size chunks and jobs."""
    if settings.model in ("pico", "regularised"):
        return 1e-4 + 5e-7 * settings.samples
    sweeps = settings.burn_in + settings.samples * settings.thinning
    weight = (settings.fibres or 1) * (2 if settings.diffusivity == "gamma" else 1)
    return 1e-9 * sweeps * (len(gradients) + 10) * (2.5 if settings.model == "tensor" else weight)
