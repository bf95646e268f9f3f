"""Commands: they parse, call the public interface, and print."""
