"""Time axes, opening files and writing stores."""
