"""Parker and Alexander 2003: crossing tensors, their noise, and maps of connection probability."""

from study import COLOURS, Study, axial, centre_of, panels

# isort: split
import json
from pathlib import Path

import numpy as np
import pandas as pd

import dti_connect as dc


def main():
    study = Study(__doc__, "parker2003")
    fit_dir = study.run(fit_dir=(study.participants[0], "fit_dir")).fit_dir
    field = dc.load_orientations(fit_dir)
    fit = json.loads(Path(fit_dir, "fit.json").read_text())["Fit"]
    fa = field.map("fa")
    centre = centre_of(field.mask) + np.array([0, 0, 15])

    anisotropy = np.arange(1, 10) / 10
    excess = anisotropy / np.sqrt(3 - 2 * anisotropy**2)
    table = {"fa": anisotropy, "lambda1": 700 * (1 + 2 * excess), "lambda2": 700 * (1 - excess)}
    study.tabulate(pd.DataFrame(table), "table1_eigenvalues")

    figure, grid = panels(1, 2, "Fig. 1: one tensor, and the order of each voxel")
    axial(grid[0], fa, centre, 90, "FA", cmap="gray", vmin=0, vmax=1)
    orders = dc.Image(field.map("order").data + field.mask.data, fa.affine)
    axial(grid[1], orders, centre, 90, "0 dark, 2 grey, 4 white", cmap="gray", vmin=0, vmax=5)
    study.save(figure, "fig1_orders")

    figure, [axes] = panels(1, 1, f"Fig. 3: deflection at an SNR of {fit['SNR']:g}")
    for n, curve in enumerate(fit["Calibration"]):
        a, b, c, d = curve["Biexponential"]
        x = np.linspace(0.1, 0.9)
        axes.plot(curve["FA"], curve["Degrees"], "o", color=COLOURS[n], label=f"{n + 1} fibre(s)")
        axes.plot(x, a * np.exp(-b * x) + c * np.exp(-d * x), color=COLOURS[n])
    axes.set(xlabel="FA", ylabel="standard deviation, degrees")
    axes.legend()
    study.save(figure, "fig3_calibration")

    # The seed is the most anisotropic voxel near the middle of the brain.
    points = np.argwhere(field.mask.data) @ fa.affine[:3, :3].T + fa.affine[:3, 3]
    seed = points[
        (fa.data[field.mask.data] * (np.linalg.norm(points - centre, axis=1) < 30)).argmax()
    ]
    grey = dc.Image(field.mask.data & (fa.data < 0.12), fa.affine)
    nearby = points[np.linalg.norm(points - seed, axis=1) < 5]
    lines = dc.track(
        field, nearby, [], dc.TrackingSettings(deterministic=True), stop=grey, sample=200
    ).streamlines
    paths = dc.track(field, [seed], [], study.settings.tracking, stop=grey, paths=True).paths
    figure, grid = panels(1, 2, "Figs. 5 and 6: from one seed")
    for axes in grid:
        axial(axes, fa, [*centre[:2], seed[2]], 90, cmap="gray", vmin=0, vmax=1)
    for line in lines:
        grid[0].plot(line[:, 0], line[:, 1], color=COLOURS[2], linewidth=0.5)
    grid[0].set_title("deterministic, from above")
    probability = dc.Image(paths.data / study.settings.tracking.streamlines, paths.affine)
    figure.colorbar(
        axial(grid[1], probability, [*centre[:2], seed[2]], 90, "probability", vmin=0, vmax=1)
    )
    study.save(figure, "fig5_fig6_tracking")


if __name__ == "__main__":
    main()
