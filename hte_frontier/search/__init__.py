"""The search for rule sets. It knows conditions and ITEs, never outcomes.

Inside this package a rule is a row of condition indices padded with -1, and a rule set (an
*entry*) is a (max_complexity, max_length) array of such rows. A *pair* is a complex number whose
real part is a weight and whose imaginary part is a weighted sum of effects: one add moves both.
"""
