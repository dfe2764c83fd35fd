"""The scan's search: the largest t statistics of short rule sets, for many draws of the scores."""
