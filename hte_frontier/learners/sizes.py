"""The numbers of rows at which the models change. Every sample is that of `sampled_rows`.

A last one is `LEARNED_FROM` in `base/matrices.py`, the most that any cross-fitted model learns
from.
"""

# A fit of so many rows may have boosted trees that lower an outcome's noise.
TREES_FROM = 1_000
# Searches and iterations that cost far more than a regression take a sample of this size. From here
# on AIPW's models may have trees too: with fewer rows they removed no bias that its terms had left.
SLOW_FIT_ROWS = 10_000
# A sample of this size is enough for a quantile, or for a model of the noise's spread.
SUMMARY_ROWS = 20_000
# In a longer study, a sample of this size chooses AIPW's terms, models a panel's timing, or grows
# the trees that lower noise. Two folds then serve, since half of the rows fit a model about as well
# as all.
LONG_STUDY = 30_000
