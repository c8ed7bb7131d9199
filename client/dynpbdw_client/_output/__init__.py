"""What the commands write: NetCDF files, and text for the terminal."""
