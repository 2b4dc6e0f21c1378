"""Tiles and halos, Dask graphs, clusters, and the driver of ALS and CG."""
