"""The `relief` command: its options and its terminal output."""
