"""Results for reading: the summary, tables, figures and the HTML report."""
