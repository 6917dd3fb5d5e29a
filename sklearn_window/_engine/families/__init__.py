"""The engine for parametric laws: their likelihood on every kind of row, and its maximum."""
