"""Measures of a registration to the template, for the tests and the benchmark."""

import numpy as np

from dti_connect.anatomy.default_atlas import default_labels
from dti_connect.anatomy.tissues import classify_tissues
from dti_connect.registration.to_reference import normalise
from dti_connect.space.morphology import dilate
from dti_connect.space.resampling import at_voxel_size, smooth, values_at
from dti_connect.space.transforms import Warp


def dice(a, b):
    """Return the Dice coefficient of two boolean arrays."""
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def round_trip_mm(normalisation, brain, template):
    """Return the largest error, in either brain, of a warp followed by its inverse."""

    def largest_error(points, warp, inverse):
        return np.linalg.norm(inverse(warp(points)) - points, axis=1).max()

    to_template = normalisation.anatomy_to_template
    to_anatomy = normalisation.template_to_anatomy
    return max(
        largest_error(brain.true_points(), to_template, to_anatomy),
        largest_error(template.true_points(), to_anatomy, to_template),
    )


def tripling_warp(region):
    """Return the map from points of a brain in which `region` has tripled, to the original."""
    coarse = at_voxel_size(region, 2)
    grid = coarse.grid
    to_voxels = np.linalg.inv(coarse.affine[:3, :3])
    warp = Warp.through(grid, grid.points())
    enlarged = coarse
    while enlarged.data.sum() < 3 * coarse.data.sum():
        pressure = sum(mm**2 * smooth(enlarged, mm).data for mm in (4, 8, 16))
        inwards = np.stack(np.gradient(pressure), axis=-1) @ to_voxels
        warp = Warp.through(grid, warp(grid.points() + 0.4 * inwards / np.abs(inwards).max()))
        enlarged = coarse.with_data(values_at(region, warp.on(grid)))
    return warp


def thalamus_after_tripling(brain, template, normalisation, method="builtin"):
    """Triple a brain's ventricles, register it again, and test whether the thalamus is followed.

    Return the Dice coefficient between the tissue that `normalisation` took for the thalamus and
    the tissue that the new registration does, then the changed brain and the new registration.
    """
    brain = brain.cropped(brain.data > 0, margin=8)
    atlas = default_labels()
    thalamus = atlas.named("Thalamus")
    in_template = normalisation.anatomy_to_template.on(brain.grid)
    near_ventricles = values_at(dilate(atlas.named("Lateral_Ventricle"), 2), in_template) > 0.5
    is_csf = classify_tissues(brain).csf.data > 0.5
    to_original = tripling_warp(brain.with_data(near_ventricles & is_csf)).on(brain.grid)
    enlarged = brain.with_data(values_at(brain, to_original))
    new_normalisation = normalise(enlarged, template, method)
    expected = values_at(thalamus, normalisation.anatomy_to_template(to_original)) > 0.5
    estimated = values_at(thalamus, new_normalisation.anatomy_to_template.on(brain.grid)) > 0.5
    return dice(expected, estimated), enlarged, new_normalisation
