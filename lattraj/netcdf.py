"""NetCDF files, put together in memory: HDF5 can crash when a disk fills under it."""

import io
import sys
from contextlib import nullcontext
from typing import Any

import xarray as xr


def netcdf_image(data: xr.Dataset | xr.DataTree, **options: Any) -> memoryview:
    # While a Dask client is open, xarray asks its scheduler for a lock, which fails for a file in memory.
    image, dask = io.BytesIO(), sys.modules.get("dask")
    with dask.config.set(scheduler=dask.get) if dask else nullcontext():
        data.to_netcdf(image, engine="h5netcdf", **options)
    return image.getbuffer()
