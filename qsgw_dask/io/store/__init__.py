"""The Zarr run store and its xarray view."""
