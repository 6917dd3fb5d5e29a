"""A process of several states: how long each visit lasts, and where it leads."""
