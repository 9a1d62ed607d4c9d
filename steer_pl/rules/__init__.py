"""The local rule: a connection changes by a function of its two cells' activity, which subjects share. Private.

terms.py, pairs.py   what a rule may be made of, for traces and for spikes
textbook.py          the named rules, as priors on those terms
regression.py        one subject's likelihood of a rule. `traces.py` and `spikes.py` set it up from a fit
beside_rig.py        the same once the rig's slow state is estimated anew, along the ways in `rig_ways.py`
pooling.py           the posterior, over the subjects of a group. `paces.py` has how fast each learns and forgets
cohort.py            all of that for a run. It gives a `Finding` for each group, and a `Learner` for each subject
learner.py           the closed loop that forecasts, with `circuit.py` and `replay.py`. `learning.py` sets it up
account.py           what a rule of spikes, which is not replayed, makes of the recorded sessions
"""
