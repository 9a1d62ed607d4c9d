"""How one subject's model is estimated. Private.

objective.py     the one objective: minus the log marginal likelihood, as a variational bound
observation.py   what a kind of recording must provide. `traces/` and `spikes/` each do
factor.py        the Gaussian factor on each session's weights, which an observation hands over
motifs.py        the motifs' posterior, given that factor
trajectory.py    the law as the prior on a motif's scale over the sessions; `timelines.py` lays out its terms
smoother.py      the one smoother across sessions
relevance.py     priors whose strength the data set
estimate.py      one round: closed-form updates, then the optimiser of `descent.py` on the objective
fit.py           the lifecycle: start, rounds, checkpoint, and a restart on more sessions
"""
