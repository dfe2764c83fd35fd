"""Long data, a batch of rows at a time: in memory, from a folder, or on Dask.

A sample of the rows settles how columns are read, and teaches the models. Every row is then coded
once, and all later work adds up sums over the coded blocks. docs/long-data.md gives the method.
"""
