"""Who is simulated, and how they are scanned."""

from ..declarations import Section, setting


class CohortDesign(Section):
    people: int = setting(3, "--people N", "in the cohort", ge=1, le=9999)
    rescanned: int = setting(1, "--rescanned N", "the first so many have a second session", ge=0)
    without_t1w: int = setting(0, "--without-t1w N", "the last so many have no T1w", ge=0)
    voxel_mm: float = setting(2.0, "--voxel-mm MM", "of the diffusion scans", ge=1, le=4)
    directions: int = setting(24, "--directions N", "on each shell", ge=6, le=1000)
    shells: tuple[float, ...] = setting((1000,), "--shells B", "in s/mm^2", min_length=1)
    unweighted: int = setting(3, "--unweighted N", "volumes at b=0", ge=1, le=100)
    snr: float = setting(25.0, "--snr N", "of white matter at b=0", gt=0)
    random_seed: int = setting(0, "--random-seed N", "of all that is drawn", ge=0)
