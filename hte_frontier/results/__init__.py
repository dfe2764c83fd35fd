"""What the public functions return, and its forms on disk and on a page."""
