"""A Dask DataFrame as a source of row blocks."""
