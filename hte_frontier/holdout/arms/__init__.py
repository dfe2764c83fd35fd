"""Several arms: each against the control on one split, and an assignment among them."""
