"""`make reproduce-figures`: the fits behind the paper's figures and ours, and the drawing of them. Private."""
