"""Ways to make quasi-Newton steps safe."""
