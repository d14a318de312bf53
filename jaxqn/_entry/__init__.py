"""Public entry points. They check input and turn pytrees into one flat real vector."""
