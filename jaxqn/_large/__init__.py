"""What large systems have in place of dense matrices: sparse factors and GMRES."""
