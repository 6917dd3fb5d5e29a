"""The engine for a family with a normal effect of each subject on its log scale."""
