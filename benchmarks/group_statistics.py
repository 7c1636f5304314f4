"""Do the group statistics keep their error rates, and how much power do they have?

    python benchmarks/group_statistics.py [--cohorts N] [--only errors voxelwise power deviations]

All the data are simulated. A cohort has 15 correlated measures in each of 14 parcels, as the
default comparison has. The tables go through `compare_groups`. The voxelwise test and the
deviations go through the functions that the group level calls, on arrays made here.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from threadpoolctl import threadpool_limits

import dti_connect as dc
from dti_connect.cohort.measures import DEFAULT_MEASURES
from dti_connect.cohort.stack import Stack
from dti_connect.group_stats.deviations import estimate_deviations
from dti_connect.group_stats.reading import read_control_design, read_design
from dti_connect.group_stats.voxelwise import map_effects
from dti_connect.space.images import Grid

N_PARCELS = 14
MEASURES = [f"L_{parcel}_{measure}" for parcel in range(N_PARCELS) for measure in DEFAULT_MEASURES]
PERMUTATIONS = 500

Cohort = tuple[pd.DataFrame, dict]
"""A table, and the arguments of `compare_groups` that name its design."""


def normal(rng: np.random.Generator, n_rows: int) -> np.ndarray:
    """Return standard normal measures, correlated at 0.16 and within a parcel at 0.41."""
    shape = (n_rows, N_PARCELS, len(DEFAULT_MEASURES))
    shared = 0.4 * rng.normal(size=(n_rows, 1, 1)) + 0.5 * rng.normal(size=(*shape[:2], 1))
    return (shared + 0.59**0.5 * rng.normal(size=shape)).reshape(n_rows, -1)


def lognormal(rng: np.random.Generator, n_rows: int, sigma: float = 1) -> np.ndarray:
    """Return skewed measures with a mean of zero."""
    return np.exp(sigma * normal(rng, n_rows)) - np.exp(sigma**2 / 2)


def mostly_zero(rng: np.random.Generator, n_rows: int) -> np.ndarray:
    """Return measures of which four fifths are zero, and the rest lognormal."""
    return (normal(rng, n_rows) > 0.84) * rng.lognormal(size=(n_rows, len(MEASURES)))


def table_of(values: np.ndarray, **columns) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(values, columns=MEASURES)], axis=1)


def groups(rng, sizes=(20, 20), sds=(1, 1), noise=normal, with_age=False) -> Cohort:
    """The last group is the controls. Age, if it is wanted, differs between the groups."""
    group = np.repeat(range(len(sizes)), sizes)
    age = rng.normal(50 + 7 * (group == 0), 10)
    values = noise(rng, len(group)) * np.array(sds)[group, None] + 0.05 * with_age * age[:, None]
    names = np.array([*"ABC"[: len(sizes) - 1], "control"])
    table = table_of(values, group=names[group], age=age)
    return table, {"compare": "group", "covariates": ["age"] * with_age}


def confounded_site(rng, noise=normal) -> Cohort:
    """Most patients come from site 2, which has lower values and twice the noise."""
    site = np.repeat([1, 2, 3], 15)
    is_patient = np.tile(np.arange(15), 3) < np.repeat([3, 12, 3], 15)
    values = noise(rng, 45) * (1 + (site == 2))[:, None] - 2 * (site == 2)[:, None]
    table = table_of(values, group=np.where(is_patient, "patient", "control"), site=site)
    return table, {"compare": "group", "covariates": ["site"]}


def score(rng) -> Cohort:
    """A skewed score, with more noise where it is higher."""
    severity = rng.lognormal(size=30)
    table = table_of(normal(rng, 30) * np.sqrt(severity)[:, None], severity=severity)
    return table, {"compare": "severity"}


def paired(rng, noise=normal, interaction=False) -> Cohort:
    """Two visits. For the interaction, everyone changes alike but the 10 patients vary more."""
    n = 40 if interaction else 15
    participant = np.repeat(range(n), 2)
    is_after = np.tile([False, True], n)
    is_patient = participant < 10
    values = noise(rng, 2 * n) * (1 + interaction * is_patient)[:, None]
    values += 2 * normal(rng, n)[participant] + interaction * is_after[:, None]
    table = table_of(
        values,
        participant_id=participant,
        visit=np.where(is_after, "post", "pre"),
        group=np.where(is_patient, "patient", "control"),
    )
    return table, {"compare": "visit:group" if interaction else "visit"}


def with_gaps(rng) -> Cohort:
    """A third of the parcels are each missing in a fifth of the participants."""
    table, design = groups(rng, (15, 45), (1.5, 1))
    for parcel in range(0, N_PARCELS, 3):
        table.loc[rng.random(60) < 0.2, table.columns.str.startswith(f"L_{parcel}_")] = np.nan
    return table, design


NULL_DESIGNS: dict[str, Callable[[np.random.Generator], Cohort]] = {
    "20 against 20": groups,
    "15 against 45, SD x1.5 in the 15": partial(groups, sizes=(15, 45), sds=(1.5, 1)),
    "10 against 30, SD x2 in the 10": partial(groups, sizes=(10, 30), sds=(2, 1)),
    "15 against 45, SD x1.5 in the 45": partial(groups, sizes=(15, 45), sds=(1, 1.5)),
    "10 against 30, SD x2 in the 30": partial(groups, sizes=(10, 30), sds=(1, 2)),
    "10 against 30, SD x2, with age": partial(groups, sizes=(10, 30), sds=(2, 1), with_age=True),
    "lognormal, 20 against 20": partial(groups, noise=lognormal),
    "lognormal, 10 against 30": partial(groups, sizes=(10, 30), noise=lognormal),
    "lognormal, with age": partial(groups, sizes=(10, 30), noise=lognormal, with_age=True),
    "mostly zero, 20 against 20": partial(groups, noise=mostly_zero),
    "mostly zero, 10 against 30": partial(groups, sizes=(10, 30), noise=mostly_zero),
    "a confounded site": confounded_site,
    "a confounded site, lognormal": partial(confounded_site, noise=lognormal),
    "three groups of unlike size and SD": partial(groups, sizes=(10, 15, 30), sds=(2, 1.5, 1)),
    "three groups, lognormal": partial(groups, sizes=(10, 15, 30), sds=[1] * 3, noise=lognormal),
    "a skewed score": score,
    "paired": paired,
    "paired, lognormal": partial(paired, noise=lognormal),
    "visit by group": partial(paired, interaction=True),
    "missing parcels": with_gaps,
}
KNOWN_LIMITS = {
    f"lognormal (sigma {sigma}) and SD x2 in the 10 of 40": partial(
        groups, sizes=(10, 30), sds=(2, 1), noise=partial(lognormal, sigma=sigma)
    )
    for sigma in (0.5, 1)
}
"""The groups have the same mean here, but their medians differ."""


def error_rates(make_cohort: Callable, n_cohorts: int, permutations: int) -> pd.Series:
    """Return the shares of cohorts with any finding, and of tests with an uncorrected one."""
    rng = np.random.default_rng(0)
    rows = []
    for seed in range(n_cohorts):
        table, design = make_cohort(rng)
        result = dc.compare_groups(
            table, **design, measures=MEASURES, permutations=permutations, random_seed=seed
        )
        of_one_measure = result[result.measure.str.endswith("_path_fa")]
        rows.append({
            "FWE": result.p_corrected.min() < 0.05,
            "FWE within a measure": of_one_measure.p_corrected_within_measure.min() < 0.05,
            "any q < 0.05": result.q.min() < 0.05,
            "p < 0.05": (result.p.dropna() < 0.05).mean(),
        })  # fmt: skip
    return pd.DataFrame(rows).mean()


def errors(n_cohorts: int) -> None:
    designs = NULL_DESIGNS | {f"LIMIT: {name}": make for name, make in KNOWN_LIMITS.items()}
    rates = {name: error_rates(make, n_cohorts, PERMUTATIONS) for name, make in designs.items()}
    print(f"False positives in {n_cohorts} null cohorts, in per cent:")
    print((100 * pd.DataFrame(rates).T).round(1).to_string())


def proportion_maps(rng: np.random.Generator, sds: np.ndarray) -> Stack:
    """Return two parcels a side, whose border is displaced by a smooth field of these SDs in mm."""
    grid = Grid((16, 14, 6), np.eye(4))
    x, y, _ = np.moveaxis(grid.points(), -1, 0)
    fields = ndimage.gaussian_filter(rng.normal(size=(len(sds), *grid.shape)), (0, 2, 2, 2))
    shifts = fields / fields.std() * sds[:, None, None, None]
    front = 1 / (1 + np.exp((6.5 + shifts - y) / 2))
    sides = (x < 7, x > 8)
    maps = [(share * side).T for side in sides for share in (front, 1 - front)]
    shares = [sparse.csr_array(each.reshape(-1, len(sds)).T) for each in maps]
    return Stack(grid, np.arange(x.size), np.zeros((len(sds), x.size), int), shares)


def voxelwise_error(sizes, sds, n_cohorts: int, permutations: int) -> float:
    """Return the share of null cohorts in which any voxel has a corrected p under 0.05.

    Each participant's maps are mixed with the mean map, so that a group can vary more without
    having another mean.
    """
    rng = np.random.default_rng(0)
    group = np.repeat(["patient", "control"], sizes)
    design = read_design([{"participant_id": f"{n:02}", "g": g} for n, g in enumerate(group)], "g")
    means = [each.mean(axis=0) for each in proportion_maps(rng, np.ones(4000)).shares]
    weights = np.repeat(sds, sizes)[:, None] / max(sds)
    n_found = 0
    for seed in range(n_cohorts):
        stack = proportion_maps(rng, np.ones(len(group)))
        shares = [
            sparse.csr_array(mean + weights * (each.toarray() - mean))
            for mean, each in zip(means, stack.shares, strict=True)
        ]
        mixed = Stack(stack.grid, stack.voxels, stack.labels, shares)
        [maps] = map_effects(mixed, design, permutations, seed)
        n_found += maps["logp"].data.max() > -np.log10(0.05)
    return n_found / n_cohorts


def voxelwise(n_cohorts: int) -> None:
    for sizes, sds in (((20, 20), (1, 1)), ((15, 45), (1.5, 1)), ((10, 30), (2, 1))):
        rate = voxelwise_error(sizes, sds, n_cohorts, PERMUTATIONS)
        print(f"Voxelwise FWE, groups of {sizes} with SDs {sds}: {rate:.1%}")


def detections(n_cohorts: int, permutations: int, *, with_pooled_t: bool = True) -> pd.Series:
    """Return the power to find d = 1.5 in one of 210 measures, at 20 against 20."""
    rng = np.random.default_rng(0)
    rows = []
    for seed in range(n_cohorts):
        table, design = groups(rng)
        is_patient = (table.group != "control").to_numpy()
        table[MEASURES[0]] += 1.5 * is_patient
        gapped = table.copy()
        gapped.loc[3:36, MEASURES[-len(DEFAULT_MEASURES) :]] = np.nan
        options = design | {"measures": MEASURES, "permutations": permutations, "random_seed": seed}
        p = {
            "compare_groups": dc.compare_groups(table, **options).p_corrected[0],
            "with a parcel of 3 against 3": dc.compare_groups(gapped, **options).p_corrected[0],
        }
        if with_pooled_t:
            from nilearn.mass_univariate import permuted_ols

            tested = 1.0 * is_patient[:, None]
            found = permuted_ols(
                tested, table[MEASURES].to_numpy(), n_perm=permutations, random_state=seed
            )
            p["nilearn's pooled t, permuted"] = 10 ** -found["logp_max_t"][0, 0]
        rows.append(p)
    return (pd.DataFrame(rows) < 0.05).mean()


def power(n_cohorts: int) -> None:
    print("Power for d = 1.5 at 20 against 20, in per cent:")
    print((100 * detections(n_cohorts, 2 * PERMUTATIONS)).round(1).to_string())


DEVIATION_DESIGNS = {
    "normal": (normal, "path_fa", False),
    "normal, with age": (normal, "path_fa", True),
    "lognormal connection": (lambda rng, n: 0.02 * np.exp(normal(rng, n)), "connection", False),
    "zero in a sixth": (lambda rng, n: np.maximum(1 + normal(rng, n), 0), "raw_volume_mm3", False),
    "zero in two fifths, else lognormal": (
        lambda rng, n: (normal(rng, n) > -0.25) * np.exp(normal(rng, n)),
        "raw_volume_mm3",
        False,
    ),
    "mostly zero": (mostly_zero, "raw_volume_mm3", False),
}


def deviation_rates(noise: Callable, measure: str, with_age: bool, n_cohorts: int) -> pd.Series:
    """Return the shares of false positives in 5 healthy "patients" and their 10 controls."""
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(n_cohorts):
        table, options = groups(rng, (5, 10), noise=noise, with_age=with_age)
        table = table.assign(participant_id=[f"{n:02}" for n in table.index])
        scans = table.drop(columns=MEASURES).to_dict("records")
        design = read_control_design(scans, "group", options["covariates"])
        found = estimate_deviations(table[MEASURES].to_numpy(), design, [measure] * len(MEASURES))
        rows.append({
            "patients' p < 0.05": (found["p"][:5] < 0.05).mean(),
            "controls' p < 0.05": (found["p"][5:] < 0.05).mean(),
            "FWE of a patient": (found["p_corrected"][:5] < 0.05).any(axis=1).mean(),
        })  # fmt: skip
    return pd.DataFrame(rows).mean()


def deviations(n_cohorts: int) -> None:
    rates = {name: deviation_rates(*each, n_cohorts) for name, each in DEVIATION_DESIGNS.items()}
    print("False deviations from 10 controls, in per cent:")
    print((100 * pd.DataFrame(rates).T).round(1).to_string())


def main() -> None:
    parts = {part.__name__: part for part in (errors, voxelwise, power, deviations)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--cohorts", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dc.DataWarning)
    with threadpool_limits(1):
        for name in arguments.only:
            parts[name](arguments.cohorts)


if __name__ == "__main__":
    main()
