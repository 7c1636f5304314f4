"""Behrens's thesis: cones of uncertainty, the spread of paths, group maps, and clusters."""

from study import Study, axial, centre_of, named, panels

# isort: split
import shutil

import numpy as np
import pandas as pd

import dti_connect as dc
from dti_connect.workflows import init_atlas_wf


def simulate(folder, eigenvalues, snr, repeats=1):
    """Return a simulated scan of equal tensors along x, and its mask.

    It has the thesis's 60 directions and 3 volumes at b=0.
    """
    rng = np.random.default_rng(0)
    shape = (9, 11, 11)
    z = (np.arange(60) + 0.5) / 60
    turn = np.arange(60) * np.pi * (3 - np.sqrt(5))
    table = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z, [1000] * 60]
    )
    table = np.tile(np.vstack([np.zeros((3, 4)), table]), (repeats, 1))
    clean = np.exp(-table[:, 3] * (table[:, :3] ** 2 @ eigenvalues) / 1000)
    real, imaginary = rng.normal(0, 1 / snr, (2, *shape, len(table)))
    image = dc.Image(np.hypot(clean + real, imaginary), np.diag([2.0, 2, 2, 1]))
    path = dc.save_image(image, folder / "simulated.nii.gz")
    np.savetxt(folder / "simulated.b", table)
    return dc.load_scan(path), dc.Image(np.ones(shape, bool), image.affine)


def spread(folder, eigenvalues, snr):
    """Return the SDs in y and z, in mm, of the streamlines from one seed after six voxels."""
    field = dc.fit_orientations(
        *simulate(folder, eigenvalues, snr), dc.FitSettings(model="tensor", thinning=5)
    )
    lines = dc.track(
        field, [[2, 10, 10]], [], dc.TrackingSettings(streamlines=500), sample=500
    ).streamlines
    return np.std(
        [line[abs(line[:, 0] - 14).argmin(), 1:] for line in lines if line[:, 0].max() > 14], axis=0
    )


def simulations(study):
    cones = dc.compare_cones(*simulate(study.folder, [1.5, 0.3, 0.3], 20, repeats=3))
    study.tabulate(pd.DataFrame(cones.rows), "table4_1_simulated_cones")
    figure, grid = panels(1, 2, "Fig. 5.9: the spread of simulated paths")
    snrs = [4, 8, 15, 30]
    across = np.array([0.7, 0.5, 0.3, 0.1])
    grid[0].plot(
        snrs, [spread(study.folder, [1, 0.4, 0.2], snr) for snr in snrs], "o-", label=["y", "z"]
    )
    fa = (1 - across) / np.sqrt(1 + 2 * across**2)
    grid[1].plot(fa, [spread(study.folder, [1, x, x], 10) for x in across], "o-")
    grid[0].set(xlabel="SNR", ylabel="standard deviation, mm")
    grid[0].legend()
    grid[1].set(xlabel="FA")
    study.save(figure, "fig5_9_spread")


def main():
    study = Study(
        __doc__,
        "behrens2003",
        {"fit.model": "tensor", "fit.samples": 100, "fit.thinning": 20, "clusters.enabled": True},
    )
    study.pool(zones := init_atlas_wf(name="zones"))
    study.pool(clusters := init_atlas_wf(name="clusters"), "cluster_results")
    found = study.run(
        fit_dir=(study.participants[0], "fit_dir"),
        zones=(zones, "atlas_files"),
        clusters=(clusters, "atlas_files"),
    )
    simulations(study)

    cone = dc.load_orientations(found.fit_dir).map("cone1")
    figure, [axes] = panels(1, 1, "Fig. 4.3: the tensor's 95% cone, in degrees")
    figure.colorbar(axial(axes, cone, centre_of(cone), 90, vmin=0, vmax=90))
    study.save(figure, "fig4_3_cones")

    for files, title, name in (
        (found.zones, "Section 6.3: the share of participants connected", "ch6_population_maps"),
        (
            found.clusters,
            "Fig. 7.10: the share of participants in each cluster",
            "fig7_10_clusters",
        ),
    ):
        shares = dc.load_image(named(files, "_probseg.nii.gz"))
        rows = pd.read_csv(named(files, "_dseg.tsv"), sep="\t")
        both = shares.data[..., : len(rows) // 2] + shares.data[..., len(rows) // 2 :]
        present = np.flatnonzero(both.any(axis=(0, 1, 2)))
        centre = centre_of(dc.Image(both.sum(axis=3), shares.affine))
        figure, grid = panels(1, len(present), title)
        for axes, k in zip(grid, present, strict=True):
            shown = axial(
                axes,
                dc.Image(both[..., k], shares.affine),
                centre,
                title=rows.zone[k],
                vmin=0,
                vmax=1,
            )
        figure.colorbar(shown, ax=grid)
        study.save(figure, name)
    picture = min(study.folder.glob("derivatives/sub-*/**/*left_matrix.png"))
    print(shutil.copy(picture, study.folder / "fig7_9_matrix.png"))


if __name__ == "__main__":
    main()
