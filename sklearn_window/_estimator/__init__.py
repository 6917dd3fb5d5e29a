"""What all estimators share: reading their input, scoring, predicting and reporting."""
