"""The engine for gradient boosting: trees grown on the derivatives of the rows' likelihood."""
