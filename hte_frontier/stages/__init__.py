"""The steps of an analysis. Each hands plain tables and rule sets to the next."""
