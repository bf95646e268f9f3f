"""Adams and Allemang's identification through feedback of the outputs."""
