"""Speed-ups of the plain Bayes factors and posteriors. `choice.py` picks among them.

Each file names the plain function that it must equal. None is needed for a right answer.
"""
