"""Records, modal data, file readers and signal processing."""
