"""Problem files, design files, measured logs and C code."""
