"""What else is asked of any set of groups, a file each. `asking.py` lists them."""
