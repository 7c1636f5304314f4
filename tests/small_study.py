"""A simulated cohort so coarse that the whole pipeline takes seconds."""

import signal
import subprocess
import sys
import time

from dti_connect import Image, load_image, save_image
from dti_connect.anatomy.default_atlas import template_file
from dti_connect.anatomy.labels import write_names
from dti_connect.io.files import checksum
from dti_connect.io.nifti import content_checksum
from dti_connect.simulate.cohort import CohortDesign, simulate_cohort
from dti_connect.simulate.head import template_head
from dti_connect.space.resampling import at_voxel_size, labels_at

CONFIG = """
[preparation]
correct_motion = false
[anatomy]
voxel_mm = 3
template = "template.nii.gz"
labels = "labels.nii.gz"
label_names = "labels.tsv"
[fit]
burn_in = 200
samples = 20
thinning = 2
[tracking]
streamlines = 50
[clusters]
streamlines = 50
"""


def write_study(root):
    """Write ``bids`` (two participants, no T1w), a 3 mm template, labels and ``small.toml``."""
    design = CohortDesign(
        people=2, rescanned=0, without_t1w=2, voxel_mm=4, directions=12, unweighted=1
    )
    simulate_cohort(root / "bids", design)
    template = at_voxel_size(load_image(template_file()), 3)
    atlas = template_head().labels
    save_image(template.with_data(template.data * (template.data > 500)), root / "template.nii.gz")
    save_image(
        Image(labels_at(atlas.image, template.grid.points()), template.affine),
        root / "labels.nii.gz",
    )
    write_names(atlas.names, root / "labels.tsv")
    (root / "small.toml").write_text(CONFIG)
    return root


def command(study, out, level="participant", *flags):
    """Return the command line that runs one level of the BIDS App on the study."""
    config = [] if "--config" in flags else ["--config", study / "small.toml"]
    return [
        sys.executable,
        "-m",
        "dti_connect",
        *map(str, [study / "bids", out, level, *config, *flags]),
    ]


def run(*arguments, status=0, **options):
    """Run the BIDS App, check its exit status, and return all that it printed."""
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, check=False, timeout=900, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr


def start(*arguments):
    """Start the BIDS App without waiting for it, and return its process.

    SIGINT is restored, because a shell makes its background jobs ignore it.
    """
    return subprocess.Popen(
        command(*arguments),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for(condition, seconds=300):
    """Call `condition` until it returns a true value, and return that value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"the condition was not met in {seconds} s"
        time.sleep(0.2)
    return value


def contents(out, pattern="sub-*"):
    """Return a checksum of every output other than JSON, by its path. Images are unzipped first."""
    paths = (
        path for folder in out.glob(pattern) if folder.is_dir() for path in folder.rglob("*.*")
    )
    return {
        str(p.relative_to(out)): (content_checksum if p.suffix == ".gz" else checksum)(p)
        for p in paths
        if p.suffix != ".json"
    }


def differing(out, reference, pattern="sub-01"):
    """Return the paths of the outputs that differ between two output folders."""
    actual = contents(out, pattern)
    expected = contents(reference, pattern)
    assert len(expected) > 4
    return sorted(name for name in {*actual, *expected} if actual.get(name) != expected.get(name))
