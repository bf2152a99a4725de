"""Self-contained HTML pages. Each module has `render(result) -> str`."""
