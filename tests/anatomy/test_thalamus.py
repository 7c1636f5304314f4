"""The masks around the thalamus, on the template itself."""

import numpy as np
import pytest

from dti_connect import Image
from dti_connect.anatomy.labels import LabelImage
from dti_connect.anatomy.masks import make_masks
from dti_connect.anatomy.tissues import Anatomy
from dti_connect.anatomy.zones import load_scheme
from dti_connect.io.config import load_settings
from dti_connect.simulate.head import template_head
from dti_connect.space.resampling import labels_at, resample, values_at

LATERAL_GENICULATE = (23, -24, -6)
MEDIAL_GENICULATE = (16, -25, -6)
FORNIX = (6, -22, 20)
AMYGDALA = (23, -4, -19)
RADIATION = (32, -30, 4)


@pytest.fixture(scope="module")
def masks():
    head = template_head()
    grid = head.t1w.grid.covering(np.array([[-44.0, -50, -30], [44, 30, 70]]))
    points = grid.points()
    white, grey, csf, _ = np.moveaxis(resample(head.tissues, grid).data, -1, 0)
    labels = LabelImage(Image(labels_at(head.labels.image, points), grid.affine), head.labels.names)
    anatomy = Anatomy(*(Image(x, grid.affine) for x in (white + grey + csf > 0.5, grey, csf)))

    def made(preset=None, is_mni=True, **changes):
        settings = load_settings(preset, {f"masking.{k}": v for k, v in changes.items()}).masking
        scheme = load_scheme(settings.zones)
        return make_masks(labels, points, anatomy, scheme, settings, is_mni=is_mni)

    return made


def holds(masks, kind, point):
    """Return whether a kind of mask holds a point, mirrored to the left and then on the right."""
    return [
        bool(values_at(getattr(masks[side], kind), np.array([point]) * [sign, 1, 1], order=0)[0])
        for side, sign in (("L", -1), ("R", 1))
    ]


def test_the_seed_gains_the_geniculate_bodies_and_nothing_else(masks):
    usual = masks()
    without = masks(geniculates=False)
    for point in (LATERAL_GENICULATE, MEDIAL_GENICULATE):
        assert holds(usual, "seeds", point) == [True, True]
        assert holds(without, "seeds", point) == [False, False]
    for side in usual:
        seeds = usual[side].seeds
        added = seeds.with_data(seeds.data & ~without[side].seeds.data).true_points()
        assert 150 < len(added) < 400
        assert np.ptp(added, axis=0).max() < 16
        assert not (seeds.data & usual[side].stop.data).any()


def test_limbic_routes_are_excluded_but_not_the_optic_radiation(masks):
    usual = masks()
    free = masks(block_limbic_routes=False)
    for point in (FORNIX, AMYGDALA):
        assert holds(usual, "avoid", point) == [True, True]
    assert holds(free, "avoid", AMYGDALA) == holds(usual, "avoid", RADIATION) == [False, False]
    for side in usual:
        assert not (usual[side].targets[-1].data & usual[side].avoid.data).any()


@pytest.mark.filterwarnings("ignore:The target")
def test_some_presets_templates_and_seeds_get_no_geniculates_or_limbic_exclusion(masks):
    for found in (masks("traynor2010"), masks(is_mni=False), masks(zones="striatum")):
        assert holds(found, "seeds", LATERAL_GENICULATE) == [False, False]
        assert holds(found, "avoid", AMYGDALA) == [False, False]
    assert holds(masks(zones="gyri31"), "seeds", LATERAL_GENICULATE) == [True, True]


def test_premotor_cortex_ends_at_its_border(masks):
    paper, usual = (masks(premotor_border_mm=y)["R"].targets for y in (5, 15))
    moved = usual[1].with_data(usual[1].data & ~paper[1].data)
    assert moved.data.sum() > 500
    assert paper[0].data[moved.data].all()
    y = moved.true_points()[:, 1]
    assert 5 <= y.min() < y.max() < 15
