"""Models, parameters, priors and excitations."""
