"""The `relief` command: its options, its terminal output and the HTML reports."""
