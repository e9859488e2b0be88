"""Changes that a running loop takes in place, in about the time of a step.

They overwrite the numbers in the loop's data, and leave it as building would have. They refuse
nothing: what they cannot vouch for, they leave untouched for the build step to decide.
"""
