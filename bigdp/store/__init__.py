"""The zarr store on disk: its layout, chunk files, commits and lock."""
