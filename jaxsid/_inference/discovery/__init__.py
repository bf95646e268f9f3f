"""The search for the terms that a structure lacks: their places and their kinds."""
