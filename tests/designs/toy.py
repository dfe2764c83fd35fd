"""An estimand in one file: the effect as a fraction of the control mean."""

import numpy as np

from hte_frontier.designs.trial.quotients import FromScores
from hte_frontier.designs.words import Words


class Lift(FromScores):
    words = Words("relative lift", "inverse probability scores", "ratio of weighted means")

    def scores(self, covariates, sample):
        usual = self.sample.outcome.mean()  # from the rows learned from, which may be others
        gaps = (sample.outcome - usual) * sample.inverse_chances
        treated, control = (
            usual + np.where(arm, gaps, 0) for arm in (sample.treated, ~sample.treated)
        )
        return treated - control, control
