"""One module for each stage: `a_name.py` defines `a_name`, and users call it `a-name`."""
