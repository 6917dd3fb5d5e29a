"""The engine for parametric models: their likelihood on every kind of row, and its maximum."""
