"""The paper's four quasi-Newton methods, their update, and two ways to store B⁻¹."""
