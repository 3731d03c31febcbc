"""The size of a grid's cells on the ground, whatever its projection."""

import numpy as np

from lattraj.raster.layers import LONLAT, Floats, Layer, Window, project
from lattraj.study.geometry import cartesian

_EVERY = 16
"""Areas are measured at every so many rows and columns. They vary so smoothly that straight lines do in between."""


def cell_hectares(grid: Layer, window: Window) -> Floats:
    """(row, column): true areas on the WGS 84 ellipsoid."""
    nodes = [
        np.unique(np.arange(low // _EVERY * _EVERY, high + _EVERY, _EVERY).clip(max=size - 1))
        for (low, high), size in zip(window, (grid.height, grid.width), strict=True)
    ]
    areas = _measured(grid, *np.meshgrid(*nodes, indexing="ij"))
    if not np.isfinite(areas).all():  # Part of the window lies off the globe.
        return np.nan_to_num(_measured(grid, *np.mgrid[slice(*window[0]), slice(*window[1])]))
    down, across = (
        np.array([np.interp(np.arange(*span), at, unit) for unit in np.eye(len(at))])
        for span, at in zip(window, nodes, strict=True)
    )
    return down.T @ areas @ across


def cell_km(grid: Layer) -> float:
    """The side of a square with the area of the grid's middle cell."""
    return float(_measured(grid, np.array([grid.height // 2]), np.array([grid.width // 2]))[0] / 100) ** 0.5


def _measured(grid: Layer, row: np.ndarray, col: np.ndarray) -> Floats:
    """Half the cross product of each cell's diagonals, in hectares."""

    def corner(down: float, across: float) -> Floats:
        x, y = grid.centres(row.ravel() + down, col.ravel() + across)
        return cartesian(np.column_stack(project(x, y, grid.crs, LONLAT)), geographic=True)

    with np.errstate(invalid="ignore"):
        product = np.cross(corner(0.5, 0.5) - corner(-0.5, -0.5), corner(0.5, -0.5) - corner(-0.5, 0.5))
    return 50 * np.linalg.norm(product, axis=1).reshape(row.shape)
