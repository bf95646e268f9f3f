"""The derivatives of a run's outputs by its unknowns, in whichever way suits the model."""
