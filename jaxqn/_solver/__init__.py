"""The solver: a state machine that asks for values of F and never calls F itself.

`solver.py` joins the stages, and `strategies.py` chooses them. Each folder is one algorithm or
subject. `docs/architecture.md` has a glossary, and follows one solve through the code.
"""
