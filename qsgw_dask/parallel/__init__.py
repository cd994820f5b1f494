"""The methods as Dask graphs, their plan, and the clusters that run them."""
