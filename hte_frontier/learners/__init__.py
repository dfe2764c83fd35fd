"""Models of the outcome and the treatment: features, one cross-fitter, and AIPW's terms."""
