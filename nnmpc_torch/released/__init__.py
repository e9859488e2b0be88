"""Opens the pickles of release 616637a, which name the modules of their time.

`names` says what each such name stands for, `imports` serves it to pickle, and `states` turns the
attributes of that time into versioned content. Later pickles need none of this.
"""
