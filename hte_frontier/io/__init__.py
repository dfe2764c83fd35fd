"""Users' files in; saved results in and out."""
