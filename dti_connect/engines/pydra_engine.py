"""Run each node as a Pydra task, caching its result in Pydra's cache."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import cloudpickle
from nipype import Node
from pydra.engine import Submitter
from pydra.engine.job import Job as PydraJob

from .jobs import Job
from .plan import Plan
from .pydra_tasks import InterfaceCall, RunStep, cached_outputs, run_pickled_job
from .stepwise import StepwiseEngine


class PydraEngine(StepwiseEngine):
    """The engine of ``--engine pydra``, which runs and caches each node with Pydra."""

    def run(self, plans: Sequence[Plan]) -> None:
        """Run every step whose inputs can be computed, and report each failure to the observer."""
        # Pydra would otherwise write its hashes in the user's home folder.
        os.environ["PYDRA_HASH_CACHE"] = str(self.log.parent / "pydra-hashes")
        self._pydra_jobs: dict[Node, PydraJob] = {}
        self._outputs: dict[Node, dict[str, Any]] = {}
        super().run(plans)

    def make_job(self, plan: Plan, node: Node) -> Job | None:
        """Return the job that runs a node, or None if Pydra's cached result is up to date."""
        for input_name, (source, output_name) in plan.sources[node].items():
            if output_name in self._outputs[source]:
                setattr(node.inputs, input_name, self._outputs[source][output_name])
        submitter = Submitter(cache_root=plan.folder / "pydra")
        call = InterfaceCall(node.fullname, node.interface)
        pydra_job = PydraJob(RunStep(call=call), submitter, node.name)
        self._pydra_jobs[node] = pydra_job
        if not node.interface.always_run and cached_outputs(pydra_job) is not None:
            return None
        run_step = partial(run_pickled_job, cloudpickle.dumps(pydra_job))
        return Job(plan.claim, [(node.fullname, run_step)])

    def collect_result(self, node: Node) -> list[str] | None:
        """Load a finished node's outputs and return its warnings, or None if there is no result."""
        outputs = cached_outputs(self._pydra_jobs[node])
        if outputs is None:
            return None
        self._outputs[node] = outputs
        return list(outputs.get("warnings", []))
