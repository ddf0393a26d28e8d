"""Problem files and design files."""
