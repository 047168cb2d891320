"""Arrays of features: HDF5, Zarr, NumPy files, and arrays in memory."""
