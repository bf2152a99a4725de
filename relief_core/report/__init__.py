"""The HTML page that every report extends."""
