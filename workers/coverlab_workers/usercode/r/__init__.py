"""Users' code in R. The bridge, rpy2, is imported only in a process that starts R."""
