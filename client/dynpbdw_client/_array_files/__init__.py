"""Named arrays from NetCDF, HDF5, MATLAB and NumPy files, and from xarray, in one form."""
