"""Split gyri in two along landmarks that no atlas follows, such as the border of motor cortex.

A zone scheme names such a half as, for example, ``Precentral_Gyrus:posterior``.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..space.images import Image
from ..space.morphology import dilate, distance_to
from .labels import LabelImage

# Each gyrus as the default atlas and Hammers name it, and as FreeSurfer does.
_PRECENTRAL = ("Precentral_Gyrus", "precentral")
_POSTCENTRAL = ("Postcentral_Gyrus", "postcentral")
_SUPERIOR_FRONTAL = ("Superior_Frontal_Gyrus", "superiorfrontal")
_MIDDLE_FRONTAL = ("Middle_Frontal_Gyrus", "caudalmiddlefrontal")
_LATERAL_OCCIPITAL = ("Lateral_Occipital_Cortex_superior_division",)
_IN_FRONT_OF_PRECENTRAL = (
    *_SUPERIOR_FRONTAL,
    *_MIDDLE_FRONTAL,
    "Inferior_Frontal_Gyrus_pars_opercularis",
    "Inferior_Frontal_Gyrus",
    "parsopercularis",
    "Juxtapositional_Lobule_Cortex",
)
_SPLIT_ANTERIOR_POSTERIOR = (
    *_PRECENTRAL,
    *_SUPERIOR_FRONTAL,
    *_MIDDLE_FRONTAL,
    *_LATERAL_OCCIPITAL,
)
_SPLIT_DORSAL_VENTRAL = (
    "Frontal_Pole",
    "Paracingulate_Gyrus",
    "Cingulate_Gyrus_anterior_division",
    "rostralanteriorcingulate",
    "rostralmiddlefrontal",
)
HALVES = (
    *(f"{name}:{half}" for name in _SPLIT_ANTERIOR_POSTERIOR for half in ("anterior", "posterior")),
    *(f"{name}:{half}" for name in _SPLIT_DORSAL_VENTRAL for half in ("dorsal", "ventral")),
)
"""The names of all the halves that a zone scheme may use."""

_SULCAL_BANK_VOXELS = 8
_WIDEST_GYRUS_VOXELS = 30


def _facing_central_sulcus(labels: LabelImage, precentral: Image) -> NDArray[np.bool_]:
    """Return where, around the precentral gyrus, the postcentral is nearer than frontal gyri."""
    facing = precentral.with_data(np.zeros_like(precentral.data))
    if not precentral.data.any():
        return facing.data

    def near_precentral(image: Image) -> Image:
        return image.cropped(precentral.data, margin=5)

    limit_mm = _WIDEST_GYRUS_VOXELS * precentral.grid.voxel_size.min()
    to_postcentral = distance_to(near_precentral(labels.named(*_POSTCENTRAL)), limit_mm)
    to_frontal = distance_to(near_precentral(labels.named(*_IN_FRONT_OF_PRECENTRAL)), limit_mm)
    near_precentral(facing).data[...] = to_postcentral <= to_frontal  # a crop is a view
    return facing.data


def with_halves(
    labels: LabelImage, template_points: NDArray[np.floating], premotor_border_mm: float
) -> LabelImage:
    """Return a copy of `labels` from which each of the `HALVES` can be selected.

    `template_points` (x, y, z, 3) are the MNI coordinates of the voxels. `premotor_border_mm` is
    the MNI y at which premotor cortex ends in the superior frontal gyrus.
    """
    _, y, z = np.moveaxis(template_points, -1, 0)
    precentral = labels.named(*_PRECENTRAL)
    bank_mm = _SULCAL_BANK_VOXELS * precentral.grid.voxel_size.min()
    beside_precentral = dilate(precentral, bank_mm).data
    posterior_or_ventral = (
        # M1 is the half of the gyrus that faces the central sulcus.
        (_PRECENTRAL, _facing_central_sulcus(labels, precentral)),
        # Premotor cortex ends at the precentral sulci, and medially at no sulcus.
        (_SUPERIOR_FRONTAL, beside_precentral | (y < premotor_border_mm)),
        (_MIDDLE_FRONTAL, beside_precentral),
        # The atlas's region runs on above the parieto-occipital fissure, into the parietal lobe.
        (_LATERAL_OCCIPITAL, (y + 82) + 0.8 * (z - 40) <= 0),
        # Orbital cortex and the subgenual cingulate lie below the plane of the commissures.
        (_SPLIT_DORSAL_VENTRAL, z < 0),
    )
    second_half = {name: mask for names, mask in posterior_or_ventral for name in names}
    return replace(labels, second_half=second_half)
