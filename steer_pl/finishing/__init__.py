"""From a fit's posterior to the model that a run keeps, and what that model makes of sessions. Private.

export.py      the model, with its law from `law.py` and its errors from `uncertainty.py`
tracking.py    each session's scales under it, also where the fit has not seen the session
trace_*.py and spike_*.py have each kind of recording's part in those two.
"""
