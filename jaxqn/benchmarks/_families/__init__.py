"""Random problems with known answers, or with none, for the verdicts of each public function.

A family is a function (generator, count, dtype) ↦ `Verdicts`. Its oracle never uses the solver.
"""
