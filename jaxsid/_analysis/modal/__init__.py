"""Modes straight from measurements, without a model: the work behind `find_modes`."""
