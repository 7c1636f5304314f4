"""Choose the number of fibres and the sampler for an acquisition, and estimate the cost."""

from typing import Any

from ..io.gradients import Gradients
from ..settings import FitSettings, Settings
from .harmonics import DIRECTIONS_FOR_ORDER_4, best_shell

# The distinct directions that the ball-and-stick model needs for a second and a third stick.
_DIRECTIONS_FOR_MORE_STICKS = (30, 90)


def choose_model(settings: FitSettings, gradients: Gradients) -> FitSettings:
    """Return the fit settings, completed to suit the acquisition.

    Parameters
    ----------
    settings : FitSettings
        Its ``fibres`` and ``diffusivity`` may be unset.
    gradients : Gradients
        More distinct directions support more fibres. With several shells, the ball-and-stick model
        gets a gamma distribution of diffusivities.

    Returns
    -------
    FitSettings
        A copy in which ``fibres`` is always set.
    """
    chosen: dict[str, Any] = {"fibres": 1}
    if settings.model == "sticks":
        n_supported = 1 + sum(gradients.n_directions >= n for n in _DIRECTIONS_FOR_MORE_STICKS)
        diffusivity = "gamma" if len(gradients.shells) > 1 else "single"
        chosen["fibres"] = settings.fibres or n_supported
        chosen["diffusivity"] = settings.diffusivity or diffusivity
    elif settings.model == "regularised":
        chosen["samples"] = 1
    elif settings.model == "pico":
        enough_directions = gradients[best_shell(gradients)].n_directions >= DIRECTIONS_FOR_ORDER_4
        chosen["fibres"] = (settings.fibres or 2) if enough_directions else 1
    return settings.model_copy(update=chosen)


def uses_collapsed_sampler(settings: Settings) -> bool:
    """Return whether the BIDS App fits by collapsed MCMC, as it does unless given chain lengths."""
    return settings.resolved().shortcuts.short_chains and settings.fit.model == "sticks"


def seconds_per_voxel(gradients: Gradients, settings: FitSettings, *, collapsed: bool) -> float:
    """Return roughly how many seconds the fit of one voxel takes, to size chunks and jobs."""
    if settings.model in ("pico", "regularised"):
        return 1e-4 + 5e-7 * settings.samples
    n_fibres = settings.fibres or 1
    is_gamma = settings.diffusivity == "gamma"
    if collapsed:
        return 2.5e-7 * (len(gradients) + 30) * n_fibres * (1.5 if is_gamma else 1)
    relative_cost = 2.5 if settings.model == "tensor" else n_fibres * (2 if is_gamma else 1)
    iterations = settings.burn_in + settings.samples * settings.thinning
    return 1e-9 * iterations * (len(gradients) + 10) * relative_cost
