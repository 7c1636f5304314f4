import numpy as np
import pytest

from dti_connect.cohort.statistics import within_participant_cv


def test_variation_within_participants_by_hand():
    scans = [np.array(values, float) for values in ([9, 10, 11], [4], [0, 0], [70, 100, 130])]
    assert within_participant_cv(scans) == pytest.approx(np.sqrt((0.1**2 + 0.3**2) / 2))
