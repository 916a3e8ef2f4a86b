"""Files to frames, and text to files."""
