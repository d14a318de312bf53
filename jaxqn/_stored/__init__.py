"""The formats in which users store results, and the way from each to the present one."""
