"""Users' files in; safe writing."""
