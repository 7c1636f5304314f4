"""Choose the number of fibres and the MCMC lengths for an acquisition, and estimate the cost."""

from typing import Any

from ..io.gradients import Gradients
from ..settings import FitSettings, Settings
from .harmonics import DIRECTIONS_FOR_ORDER_4, best_shell

# The distinct directions that the ball-and-stick model needs for a second and a third stick.
_DIRECTIONS_FOR_MORE_STICKS = (30, 90)

_SHORT_THINNING = 10
_SHORT_BURN_IN = {1: 200, 2: 500, 3: 500}
"""MCMC iterations of burn-in, by the number of fibres. A spurious fibre needs time to shrink."""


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


def with_mcmc_lengths(settings: Settings, gradients: Gradients) -> FitSettings:
    """Return the BIDS App's fit settings, with short MCMC chains unless the user gave lengths."""
    model = choose_model(settings.fit, gradients)
    if not (settings.resolved().shortcuts.short_chains and model.model == "sticks"):
        return settings.fit
    return settings.fit.changed(burn_in=_SHORT_BURN_IN[model.fibres or 1], thinning=_SHORT_THINNING)


def seconds_per_voxel(gradients: Gradients, settings: FitSettings) -> float:
    """Return roughly how many seconds the fit of one voxel takes, to size chunks and jobs."""
    if settings.model in ("pico", "regularised"):
        return 1e-4 + 5e-7 * settings.samples
    iterations = settings.burn_in + settings.samples * settings.thinning
    if settings.model == "tensor":
        relative_cost = 2.5
    else:
        relative_cost = (settings.fibres or 1) * (2 if settings.diffusivity == "gamma" else 1)
    return 1e-9 * iterations * (len(gradients) + 10) * relative_cost
