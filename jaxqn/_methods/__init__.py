"""The four quasi-Newton methods, which differ only in the vector c_k."""
