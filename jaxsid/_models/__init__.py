"""Models, parameters, structures and excitations."""
