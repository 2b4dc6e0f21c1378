"""Tables of readings, streamed into a store of sensor x time.

`opening` picks a reader (`text`, `parquet`, `excel`, `hdf`), which gives a `Table` of batches. `columns` finds what its
columns mean, and `readings` turns each batch into (sensor, time, value) triples. These wait on disk until `grid` has
seen every stamp, and `store` then writes them out one part at a time. Times here count microseconds.
"""
