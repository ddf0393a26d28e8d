"""Problem in, policy out."""
