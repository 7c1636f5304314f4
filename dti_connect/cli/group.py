"""``dti-connect BIDS_DIR OUT_DIR group``"""

from argparse import Namespace
from pathlib import Path

from ..anatomy.zones import load_scheme
from ..dataset.derivatives import check_output_folder
from ..dataset.discovery import choose_labels
from ..dataset.naming import entities_of
from ..dataset.people import read_exclusions, read_people, split_by, without
from ..dataset.results import Result, find_results, pool_results
from ..errors import InputError, warn
from ..io.config import load_settings
from ..io.files import require_file
from ..io.tables import read_table
from ..parallel import available_cpus
from .flags import overrides
from .running import run_graphs, work_dir_of
from .terminal import print_table, say


def _selected(arguments: Namespace, out_dir: Path) -> list[Result]:
    results = find_results(out_dir)
    if zones := overrides(arguments).get("masking.zones"):
        names = {result.scheme.name for result in results}
        wanted = zones if zones in names else load_scheme(zones).name
        results = [result for result in results if result.record["Scheme"]["name"] == wanted]
    for key, asked in (("sub", arguments.participant_label), ("ses", arguments.session_label)):
        if asked and results:
            labels = [entities_of(result.sidecar).get(key, "") for result in results]
            chosen = choose_labels(asked, set(labels) - {""}, f"{key}-", out_dir)
            results = [
                result for result, label in zip(results, labels, strict=True) if label in chosen
            ]
    return results


def _print_overlap(table: Path) -> None:
    rows = read_table(table, ["design"])
    if len(rows) <= 24:
        columns = ["hemisphere", "n_results", "tao_unweighted", "tao_inverse_volume"]
        cells = [
            [
                row["design"],
                row["scan"].replace("n/a", row["participant_id"]),
                *(row[c][:5] for c in columns),
            ]
            for row in rows
        ]
        print_table(["design", "of", "side", "results", "TAO", "by 1/volume"], cells)


def run(arguments: Namespace) -> int:
    out_dir, table = arguments.out_dir.absolute(), arguments.bids_dir / "participants.tsv"
    threshold = load_settings(arguments.config, overrides(arguments)).group.threshold
    for folder in (out_dir, work_dir_of(arguments)):
        check_output_folder(folder, [arguments.bids_dir])
    found = {"participants": table, "participants_json": table.with_suffix(".json")}
    files = {
        key: str(require_file(path).absolute()) for key, path in found.items() if path.exists()
    }
    people, exclusions = read_people(files.get("participants")), read_exclusions(arguments.exclude)
    expected = sorted(
        {*people, *(path.name for path in arguments.bids_dir.glob("sub-*") if path.is_dir())}
    )
    results = without(_selected(arguments, out_dir), exclusions, expected)
    if not results:
        raise InputError(
            f"{arguments.out_dir} holds no participant result to pool. Run the participant level "
            "first."
        )
    pools = pool_results(results, allow_mixed=arguments.allow_mixed_settings)

    from ..workflows.group import init_group_wf

    graphs = []
    for pool in pools:
        for path in (image for result in pool for image in result.images()):
            require_file(path)
        included = sorted({result.participant for result in pool})
        missing = (
            [] if arguments.participant_label else sorted({*expected} - {*included, *exclusions})
        )
        if missing:
            warn(
                f"{len(missing)} of the people have no {pool[0].scheme.name} result, such as "
                f"{missing[0]}."
            )
        if unlisted := [person for person in included if people and person not in people]:
            warn(f"{table} does not list {len(unlisted)} of the people, such as {unlisted[0]}.")
        graphs.append(
            init_group_wf(
                results=pool,
                out_dir=out_dir,
                threshold=threshold,
                groups=split_by(arguments.group_by, people, included, table)
                if arguments.group_by
                else {},
                people={**files, "missing": missing},
                provenance={
                    "Scans": [result.name for result in pool],
                    "Excluded": exclusions,
                    "MixedSettingsAllowed": arguments.allow_mixed_settings,
                },
                n_threads=arguments.nprocs or available_cpus(),
            )
        )
    if run_graphs("group", graphs, arguments).failures:
        return 1
    for pool in pools:
        scheme, n_people = pool[0].scheme.name, len({result.participant for result in pool})
        say(
            f"Pooled {len(pool)} {scheme} result(s) of {n_people} participant(s) into "
            f"{arguments.out_dir / 'group'}"
        )
        _print_overlap(out_dir / f"group/seg-{scheme}_overlap.tsv")
    return 0
