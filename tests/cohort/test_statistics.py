import numpy as np
import pytest

from dti_connect.cohort.statistics import within_person_variation


def test_variation_within_people_by_hand():
    scans = [np.array(values, float) for values in ([9, 10, 11], [4], [0, 0], [70, 100, 130])]
    assert within_person_variation(scans) == pytest.approx(np.sqrt((0.1**2 + 0.3**2) / 2))
