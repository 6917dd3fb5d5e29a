"""Tests of a fitted model's assumptions, each built from moments that have mean zero under it."""
