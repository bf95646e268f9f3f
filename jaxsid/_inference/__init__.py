"""From a problem to estimates and their errors: optimisers, searches and uncertainty."""
