"""Small pieces that every layer may use. Nothing here imports pandas or scikit-learn."""
