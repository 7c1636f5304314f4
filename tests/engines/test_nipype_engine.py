import os
import signal

import numpy as np
from nipype import Node, Workflow
from nipype.interfaces.base import traits

from dti_connect import InputError, load_image, save_field, save_image
from dti_connect.cli.observer import TerminalObserver
from dti_connect.engines.nipype_engine import run_workflow
from dti_connect.errors import warn
from dti_connect.interfaces import Track
from dti_connect.interfaces.base import Step, StepInputs, StepOutputs
from tests.phantoms import box, uniform_field


class _Inputs(StepInputs):
    action = traits.Str()
    after = traits.Any()


class Misbehave(Step):
    input_spec, output_spec = _Inputs, StepOutputs

    def compute(self, folder):
        if self.inputs.action == "refuse":
            raise InputError("x.nii is wrong. Mend it.")
        if self.inputs.action == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        warn("look at this")
        return {}


def test_failures_are_explained_and_stop_only_what_depends_on_them(tmp_path, capfd):
    workflow = Workflow("all")
    for name in ("sub-1_refuse", "sub-2_die", "sub-3_work"):
        first = Node(Misbehave(action=name.partition("_")[2]), name=name)
        workflow.connect(first, "warnings", Node(Misbehave(), name=f"{name}_next"), "after")
    observer = TerminalObserver(lambda *_: None)
    run_workflow(workflow, tmp_path, observer, n_procs=1, memory_gb=2)
    failures = dict(observer.failures)
    assert failures["sub-1"] == "x.nii is wrong. Mend it."
    assert "lack of memory" in failures["sub-2"]
    assert observer.done == {"all.sub-3_work", "all.sub-3_work_next"}
    printed = "".join(capfd.readouterr())
    assert "warning: sub-3: look at this" in printed
    assert "Traceback" not in printed


def test_a_users_own_node_notices_a_new_fit_in_the_same_folder(tmp_path):
    shape = (9, 9, 9)
    seeds, target = (str(save_image(box(shape, x, 4, 4), tmp_path / f"{x}.nii.gz")) for x in (4, 7))
    counts = []
    for fibre in np.eye(3)[:2]:
        fit = save_field(uniform_field(shape, fibre), tmp_path / "fit")
        track = Track(fit_dir=str(fit), seeds=seeds, targets=[target], settings={"streamlines": 10})
        counts.append(
            load_image(Node(track, name="track", base_dir=tmp_path).run().outputs.counts).data.sum()
        )
    assert counts == [10, 0]
