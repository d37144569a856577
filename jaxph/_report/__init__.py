"""From frames to text, files, plots and HTML."""
