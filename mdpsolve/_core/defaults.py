"""Defaults that the library and the command line share. This module must stay quick to import."""

#: A simulation's steps, and those discarded before them, as in the paper's appendix E.
STEPS, WARM_UP = 1_000_000, 10_000
#: What `compare` may spend on the optimum and on the policies' chains.
COMPARE_SECONDS = 60.0
#: What `recommend` spends.
RECOMMEND_SECONDS = 60.0
#: What `sweep` may spend on each optimum: enough for a few queues, and bearable where nothing is.
SWEEP_SECONDS = 10.0
#: How far a claim is checked: the greatest K, and the jobs in each queue.
CHECKED_STOPS, CHECKED_JOBS = 3, 8
#: How far a picture goes: the jobs on an axis, and the steps of a path.
PICTURED_JOBS, PICTURED_STEPS = 12, 300
PICTURED_SECONDS: float = 60
