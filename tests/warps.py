"""Measures of a registration to the template, for the tests and the benchmark."""

import numpy as np

from dti_connect.anatomy.default_atlas import default_labels
from dti_connect.anatomy.registration import normalise
from dti_connect.anatomy.tissues import classify_tissues
from dti_connect.space.morphology import dilate
from dti_connect.space.resampling import at_voxel_size, smooth, values_at
from dti_connect.space.transforms import Warp


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def round_trip_mm(found, brain, template):
    """The farthest that any voxel of either brain ends from itself, there and back."""
    there, back = found.anatomy_to_template, found.template_to_anatomy
    trips = [(brain.true_points(), there, back), (template.true_points(), back, there)]
    return max(np.linalg.norm(second(first(p)) - p, axis=1).max() for p, first, second in trips)


def tripling(region):
    """The map from points of a brain in which `region` has swollen threefold, to the original."""
    coarse = at_voxel_size(region, 2)
    grid, to_voxels = coarse.grid, np.linalg.inv(coarse.affine[:3, :3])
    warp, now = Warp.through(grid, grid.points()), coarse
    while now.data.sum() < 3 * coarse.data.sum():
        pressure = sum(mm**2 * smooth(now, mm).data for mm in (4, 8, 16))
        inwards = np.stack(np.gradient(pressure), axis=-1) @ to_voxels
        warp = Warp.through(grid, warp(grid.points() + 0.4 * inwards / np.abs(inwards).max()))
        now = coarse.with_data(values_at(region, warp.on(grid)))
    return warp


def thalamus_after_tripling(brain, template, found, method="builtin"):
    """How well a new registration finds the tissue that `found` took for the thalamus.

    Also gives the swollen brain, and that registration.
    """
    brain, atlas = brain.cropped(brain.data > 0, margin=8), default_labels()
    in_template, thalamus = found.anatomy_to_template.on(brain.grid), atlas.named("Thalamus")
    near = values_at(dilate(atlas.named("Lateral_Ventricle"), 2), in_template) > 0.5
    warp = tripling(brain.with_data(near & (classify_tissues(brain).fluid.data > 0.5)))
    swollen = brain.with_data(values_at(brain, warp.on(brain.grid)))
    again = normalise(swollen, template, method)
    followed = values_at(thalamus, found.anatomy_to_template(warp.on(brain.grid))) > 0.5
    now = values_at(thalamus, again.anatomy_to_template.on(brain.grid)) > 0.5
    return dice(followed, now), swollen, again
