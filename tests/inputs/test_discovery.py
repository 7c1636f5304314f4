"""Which files a run takes, and what it refuses before computing anything."""

import json
import shutil
from pathlib import Path

import networkx
import numpy as np
import pytest
from nipype.pipeline.engine.utils import generate_expanded_graph

from dti_connect import DataWarning, Image, InputError, load_settings, save_image
from dti_connect.engines.plan import Plan
from dti_connect.engines.schedulers import PluginFile
from dti_connect.engines.slurm_graph import SlurmGraphEngine
from dti_connect.inputs.discovery import Selection, find_participants
from dti_connect.inputs.preflight import check_participants
from dti_connect.io.gradients import write_gradient_table
from dti_connect.io.scans import Scan
from dti_connect.simulate.signal import spiral_gradients
from dti_connect.workflows.context import Context
from dti_connect.workflows.participant import build_participant_wf
from tests.phantoms import TWO_MM, write_scan

GRADIENTS = spiral_gradients(8)


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "my st\u00fcdy"


def add(root, name, gradients=GRADIENTS, **sidecar):
    """Write a tiny image, in the folder that its name implies."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    stem = root.joinpath(*folders, "dwi" if name.endswith(("dwi", "sbref")) else "anat", name)
    if name.endswith("dwi"):
        write_scan(Scan(Image(np.ones((3, 3, 3, len(gradients))), TWO_MM), gradients), stem)
    else:
        save_image(Image(np.ones((3, 3, 3)), TWO_MM), f"{stem}.nii.gz")
    if sidecar:
        stem.with_suffix(".json").write_text(json.dumps(sidecar))
    return stem.with_suffix(".nii.gz")


def find(root, changes=None, **selection):
    settings = load_settings(None, changes)
    ready, failures = check_participants(
        find_participants(root, Selection(**selection), settings), settings
    )
    assert failures == []
    return ready


def names(participant):
    return [scan.name for scan in participant.scans]


def steps(participant, changes=None):
    graph = build_participant_wf(
        Context(participant, Path("out"), load_settings(None, changes), {})
    )
    return {name.rpartition(".")[2] for name in graph.list_node_names()}


def test_inherited_gradients_and_files_beside_the_scan(bids):
    plain = add(bids, "sub-01_part-mag_dwi")
    fast = add(bids, "sub-01_acq-fast_dwi")
    add(bids, "sub-01_part-phase_dwi")
    add(bids, "sub-01_sbref")
    (plain.parent / f"._{plain.name}").write_text("left by macOS")
    for extension in ("bval", "bvec"):
        shutil.move(plain.with_name(f"sub-01_part-mag_dwi.{extension}"), bids / f"dwi.{extension}")
        shutil.move(
            fast.with_name(f"sub-01_acq-fast_dwi.{extension}"),
            bids / f"sub-01/sub-01_acq-fast_dwi.{extension}",
        )
    [participant] = find(bids)
    assert names(participant) == ["sub-01_acq-fast", "sub-01_part-mag"]
    assert [scan.parts[0].bvec.parent for scan in participant.scans] == [bids / "sub-01", bids]
    assert participant.anatomy == participant.scans[0]


def test_one_anatomy_whichever_sessions_are_asked_for(bids):
    for name in (
        "sub-01_ses-a_dwi",
        "sub-01_ses-b_dwi",
        "sub-01_ses-a_run-2_T1w",
        "sub-010_dwi",
        "sub-02_ses-a_dwi",
        "sub-02_ses-b_dwi",
    ):
        add(bids, name)
    first = add(bids, "sub-01_ses-a_run-1_T1w")
    one, two = find(bids, participants=["01", "sub-02"], sessions=["ses-b"])
    assert (names(one), one.anatomy.image) == (["sub-01_ses-b"], first)
    assert (names(two), two.anatomy.name, two.space) == (["sub-02_ses-b"], "sub-02_ses-a", "dwiref")
    assert "register_to_template" in steps(two)
    with pytest.raises(InputError, match=r"no sub-002\. Did you mean '02'"):
        find(bids, participants=["002"])


def test_symbolic_links(bids, tmp_path):
    image = add(tmp_path / "store", "sub-01_dwi")
    (bids / "sub-02/dwi").mkdir(parents=True)
    (bids / "sub-01").symlink_to(tmp_path / "store/sub-01")
    for path in image.parent.iterdir():
        (bids / "sub-02/dwi" / path.name.replace("01", "02")).symlink_to(path)
    (tmp_path / "link").symlink_to(bids)
    assert [names(participant) for participant in find(tmp_path / "link")] == [
        ["sub-01"],
        ["sub-02"],
    ]


def test_a_filter_file(bids):
    for name in ("sub-01_dwi", "sub-01_acq-a_dwi", "sub-01_acq-x_T1w", "sub-01_acq-y_T1w"):
        add(bids, name)
    (bids / "filter.json").write_text('{"dwi": {"acquisition": null}, "t1w": {"acquisition": "y"}}')
    [participant] = find(bids, filter_file=bids / "filter.json")
    assert (names(participant), participant.anatomy.image.name) == (
        ["sub-01"],
        "sub-01_acq-y_T1w.nii.gz",
    )


def test_scans_are_joined_by_their_id_or_by_the_flag(bids):
    add(bids, "sub-01_run-1_dwi", GRADIENTS[:1], MultipartID="one")
    add(bids, "sub-01_run-2_dwi", GRADIENTS[1:], MultipartID=["one", "two"])
    add(bids, "sub-01_run-3_dwi", MultipartID="two")
    add(bids, "sub-01_run-4_dwi")
    [participant] = find(bids)
    assert names(participant) == ["sub-01_acq-one", "sub-01_acq-two", "sub-01_run-4"]
    assert "run-2" in participant.scans[0].parts[0].dwi.name
    [participant] = find(bids, {"preparation.join_scans": True})
    assert (names(participant), len(participant.scans[0].parts)) == (["sub-01"], 4)
    assert "check_gradients4" in steps(participant)


def add_qsiprep(root, space, anatomy_space):
    dwi = add(root, f"sub-01_space-{space}_desc-preproc_dwi")
    table = write_gradient_table(GRADIENTS, dwi.with_name(dwi.name.replace("nii.gz", "b")))
    shutil.copy(
        add(root, f"sub-01{anatomy_space}_desc-brain_mask"),
        dwi.with_name(f"sub-01_space-{space}_desc-brain_mask.nii.gz"),
    )
    add(root, "sub-01_space-MNI152NLin2009cAsym_desc-preproc_T1w")
    return table, add(root, f"sub-01{anatomy_space}_desc-preproc_T1w")


@pytest.mark.parametrize(
    ("nested", "space", "anatomy_space"), [("", "ACPC", "_space-ACPC"), ("qsiprep", "T1w", "")]
)
def test_qsiprep_old_and_new(nested, space, anatomy_space, bids, tmp_path):
    for name in ("sub-01_dir-AP_dwi", "sub-01_dir-PA_dwi", "sub-01_T1w"):
        add(bids, name, PhaseEncodingDirection="j")
    table, t1w = add_qsiprep(tmp_path / "made" / nested, space, anatomy_space)
    for [participant] in (
        find(bids, derivatives=[tmp_path / "made"]),
        find(tmp_path / "made" / nested),
    ):
        [scan] = participant.scans
        assert (scan.name, scan.parts[0].grad, scan.aligned_with) == ("sub-01", table, t1w.parent)
        assert (participant.anatomy.image, participant.anatomy.space) == (t1w, "ACPC")
        assert not {"mask_brain", "correct_distortion"} & steps(participant)
    assert {"mask_brain", "correct_distortion"} <= steps(find(bids)[0])
    table.unlink()
    with pytest.raises(AssertionError, match="mirror the gradients"):
        find(bids, derivatives=[tmp_path / "made"])


def test_fmriprep_and_drawn_masks(bids, tmp_path):
    add(bids, "sub-01_dwi")
    kinds = [
        "desc-preproc_T1w",
        "desc-brain_mask",
        "label-GM_probseg",
        "label-CSF_probseg",
        "desc-aparcaseg_dseg",
    ]
    made = [add(tmp_path / "fmriprep", f"sub-01_{kind}") for kind in kinds]
    drawn = add(tmp_path / "drawn", "sub-01_desc-left_label-Thalamus_mask")
    add(tmp_path / "drawn", "sub-01_label-pons_mask")
    with pytest.warns(DataWarning, match="label-pons_mask.nii.gz is not used"):
        [participant] = find(bids, derivatives=[tmp_path / "fmriprep", tmp_path / "drawn"])
    assert participant.anatomy_paths == [*made, drawn]
    assert "load_atlas" not in steps(participant)


def test_a_node_for_each_atlas_and_a_t1_map(bids):
    add(bids, "sub-01_dwi")
    image = str(add(bids, "sub-01_T1map"))
    changes = {
        "anatomy.atlases": [{"t1w": image, "labels": image}] * 3,
        "anatomy.label_names": "hammers",
        "masking.zones": "traynor31",
    }
    [participant] = find(bids, changes)
    assert participant.anatomy.kind == "T1map"
    assert {"register_atlas1", "register_atlas3", "fuse_labels"} <= steps(participant, changes)


def spoil_by_link(dwi):
    dwi.unlink()
    dwi.symlink_to("../../.git/annex/objects/x")


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (
            lambda dwi: dwi.with_name("sub-01_dwi.bvec").unlink(),
            [],
            "sub-01_dwi.nii.gz has no .bvec",
        ),
        (lambda dwi: dwi.write_bytes(dwi.read_bytes()[:-12]), [], "sub-01_dwi.nii.gz is"),
        (spoil_by_link, [], "datalad get"),
        (lambda dwi: dwi.with_name("sub-01_dwi.json").write_text("{,"), [], "not valid JSON"),
        (
            lambda dwi: shutil.copy(dwi, dwi.with_name("sub-02_dwi.nii.gz")) and dwi.unlink(),
            [],
            "does not match its folders",
        ),
        (lambda dwi: None, ["--zones", "traynor31"], "has none of the labels"),
        (lambda dwi: None, ["--zones", "behrens"], "Did you mean 'behrens"),
        (lambda dwi: None, ["--anatomy", "T1w"], "has no T1w image"),
        (lambda dwi: None, ["--derivatives", "absent"], "absent is not a folder"),
        (lambda dwi: None, ["--session-label", "1"], "has no ses-1"),
    ],
)
def test_bad_input_is_reported_before_anything_is_computed(
    spoil, flags, message, bids, cli, tmp_path
):
    spoil(add(bids, "sub-01_dwi"))
    status, printed = cli(bids, tmp_path / "out", "participant", *flags)
    assert (status, len(printed.splitlines())) == (2, 1)
    assert message in printed
    assert {path.name for path in tmp_path.glob("out/sub-*")} <= {"sub-01.html", "sub-02.html"}
    for report in tmp_path.glob("out/*.html"):
        assert message in report.read_text()


def test_own_labels_are_checked_first(bids, cli, tmp_path):
    add(bids, "sub-01_dwi")
    for value, message in ((0.5, "interpolated"), (3, "the seed would be empty")):
        labels = save_image(
            Image(np.full((3, 3, 3), value, np.float32), TWO_MM), tmp_path / "labels.nii"
        )
        assert (
            message
            in cli(
                bids,
                tmp_path / "out",
                "participant",
                "--labels",
                labels,
                "--label-names",
                "hammers",
            )[1]
        )


def test_the_input_dataset_is_not_written_to(bids, cli):
    add(bids, "sub-01_dwi")
    for out in (bids, bids / "results"):
        assert "never modified" in cli(bids, out, "participant")[1]


def test_wrong_gradients_in_the_scan_that_gives_the_anatomy_hold_back_no_other(bids):
    add(bids, "sub-01_dir-AP_dwi")
    add(bids, "sub-01_dir-PA_dwi")
    [participant] = find(bids)
    workflow = build_participant_wf(Context(participant, bids, load_settings(), {}))
    graph = generate_expanded_graph(workflow._create_flat_graph())
    nodes = {node.fullname.partition(".")[2]: node for node in graph}
    assert nodes["anatomy.sub-01_dir-AP_diffusion.check_gradients"].inputs.defer
    held = networkx.descendants(graph, nodes["anatomy.sub-01_dir-AP_diffusion.accept_gradients"])
    assert nodes["sub-01_dir-AP.write_segmentation"] in held
    assert not {nodes["sub-01_dir-PA.write_segmentation"], nodes["anatomy.write_anatomy"]} & held


def test_a_backup_folder_is_no_participant(bids):
    add(bids, "sub-01_dwi")
    shutil.copytree(bids / "sub-01", bids / "sub-01_old")
    with pytest.warns(DataWarning, match="sub-01_old is left out"):
        assert len(find(bids)) == 1


def test_a_mask_drawn_on_a_t1w_is_not_laid_on_a_scan(bids, tmp_path):
    add(bids, "sub-01_dwi")
    add(tmp_path / "drawn", "sub-01_label-thalamus_mask")
    with pytest.raises(AssertionError, match="put space-dwiref in its name"):
        find(bids, derivatives=[tmp_path / "drawn"])


def test_in_a_slurm_graph_no_scan_waits_for_another_to_publish(bids, tmp_path):
    add(bids, "sub-01_run-1_dwi")
    add(bids, "sub-01_run-2_dwi")
    [participant] = find(bids)
    workflow = build_participant_wf(Context(participant, tmp_path, load_settings(), {}))
    engine = SlurmGraphEngine(None, tmp_path / "log", PluginFile(plugin="SLURMGraph"), 1, 1)
    (plan := Plan.of(workflow, tmp_path / "work")).take_over()
    jobs = engine._group_into_jobs(plan)
    assert not [job for job in jobs if job.main.run_without_submitting]
    assert all(jobs.index(other) < jobs.index(job) for job in jobs for other in job.after)
    [job] = [
        job
        for job in jobs
        if "sub-01.sub-01_run-1.write_segmentation" in [n.fullname for n in job.nodes]
    ]
    graph = networkx.DiGraph((job, other) for job in jobs for other in job.after)
    assert not [
        other
        for other in {job, *networkx.descendants(graph, job)}
        if "run-2" in other.main.fullname
    ]


def test_the_failure_of_a_scan_that_is_gone_is_forgotten(bids, cli, tmp_path):
    first = add(bids, "sub-01_run-1_dwi")
    first.with_name("sub-01_run-1_dwi.bvec").unlink()
    cli(bids, tmp_path / "out", "participant")
    first.rename(first.with_name("sub-01_run-2_dwi.nii.gz"))
    cli(bids, tmp_path / "out", "participant")
    assert [path.stem for path in tmp_path.glob("out/logs/failures/*")] == ["sub-01_run-2"]
    assert "run-1" not in (tmp_path / "out/sub-01.html").read_text()


@pytest.mark.parametrize(
    ("name", "t1w", "used"),
    [
        ("ses-1_label-lesion_roi", True, True),
        ("ses-1_space-orig_label-L_desc-T1lesion_mask", True, True),
        ("desc-lesion_mask", True, True),
        ("ses-1_label-L_mask", False, True),
        ("ses-2_label-L_mask", True, False),
        ("ses-1_space-MNI152NLin6Asym_label-L_mask", True, False),
    ],
)
def test_a_lesion_mask_is_used_only_where_it_was_drawn(bids, name, t1w, used, recwarn):
    add(bids, "sub-1_ses-1_dwi")
    if t1w:
        add(bids, "sub-1_ses-1_T1w")
    mask = add(bids / "derivatives/masks", f"sub-1_{name}")
    [participant] = find(bids, derivatives=[bids / "derivatives/masks"])
    assert (mask in participant.anatomy_paths, participant.drawn) == (used, ())
    assert any("leave_out_lesion" in step for step in steps(participant)) == used
    assert any(str(mask) in str(warning.message) for warning in recwarn) != used
